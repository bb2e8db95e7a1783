// The memory of one call. It is kept for the next, so that a frame allocates nothing.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <random>
#include <vector>

#include "core/entry.h"

namespace simuli {

// Room that only grows, and is neither cleared nor copied when it does.
template <class T>
class Room {
 public:
  T* reserve(size_t count) {
    if (count * sizeof(T) <= bytes_) return data();
    // Entries are read at random, which on small pages mostly misses the address cache.
    constexpr size_t kHugePage = 2 << 20;
    const size_t wanted = (count + count / 8) * sizeof(T);
    const size_t unit = wanted > kHugePage / 4 ? kHugePage : 64, bytes = (wanted / unit + 1) * unit;
    bytes_ = 0;
    items_.reset(std::aligned_alloc(unit, bytes));
    if (!items_) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (unit == kHugePage) madvise(items_.get(), bytes, MADV_HUGEPAGE);
#endif
    bytes_ = bytes;
    return data();
  }
  T* data() const { return static_cast<T*>(items_.get()); }

 private:
  struct Free {
    void operator()(void* p) const { std::free(p); }
  };
  std::unique_ptr<void, Free> items_;
  size_t bytes_ = 0;
};

// One Gaussian in one tile.
struct Pair {
  uint32_t depth;   // the bits of a positive float, which sort as it does
  uint32_t entry;   // rises with the Gaussian's row, so it breaks ties as the reference does
  uint32_t number;  // among its chunk's pairs
};

struct SortedPairs {
  Pair* pairs;
  size_t count;
  uint64_t*
      notes;  // for each batch of packets and each pair: the vectors of rays that it counted for
};

using PairGradient = SplatGradient<float>;

struct KeptGradient {
  PairGradient gradient;
  uint32_t entry;
};

// A run of Gaussian rows, the unit of parallel work before and after compositing.
constexpr int kChunkRows = 2048;

struct alignas(64) Chunk {
  std::vector<int32_t> rows;  // of those that passed the first cull; one entry each
  uint32_t pairs = 0;
  std::vector<Ellipsoid<float>> ellipsoids;
  // Per pair. Summing these in order makes gradients independent of the threads' timing.
  std::vector<const KeptGradient*> gradients;
  std::vector<Body<float>> body_gradients;
};

// Gradients stay where they are put, however many follow.
class GradientStore {
 public:
  void clear() { used_ = 0; }
  KeptGradient* add() {
    if (used_ == blocks_.size() * kBlock) {
      Room<KeptGradient> block;
      block.reserve(kBlock);
      blocks_.push_back(std::move(block));
    }
    KeptGradient* slot = blocks_[used_ / kBlock].data() + used_ % kBlock;
    ++used_;
    return slot;
  }

 private:
  static constexpr size_t kBlock = 25000;  // fills a huge page
  std::vector<Room<KeptGradient>> blocks_;
  size_t used_ = 0;
};

struct alignas(64) Desk {
  std::vector<std::vector<Pair>> tiles;  // the pairs that this worker found
  Room<Pair> unsorted;
  Room<uint32_t> keys;
  Room<PairGradient> sums;
  Room<float> cells;
  GradientStore gradients;
  int64_t evaluated = 0, counted = 0, fitted = 0;
};

struct Workspace {
  Room<Entry<float>> entries;
  Room<Pair> sorted;
  Room<uint64_t> notes;
  std::vector<SortedPairs> sorted_tiles;
  Room<float> floats;
  uint64_t ticket = 0;  // of the forward pass whose lists these are, if it asked to keep them
  std::vector<Chunk> chunks;
  std::vector<Desk> desks;  // one a worker

  Entry<float>* entry(size_t index) const { return entries.data() + index; }
};

// Holds a workspace for one call.
//
// A forward pass may leave its sorted lists on the shelf and hand out a ticket for them. If they
// are still there when the backward pass comes, it need not bin again; nothing else depends on
// that.
class Lease {
 public:
  explicit Lease(uint64_t ticket = 0) {
    const std::lock_guard<std::mutex> lock(shelf().mutex);
    auto& free = shelf().free;
    const auto with = [&](uint64_t wanted) {
      return std::find_if(free.rbegin(), free.rend(), [=](auto& w) { return w->ticket == wanted; });
    };
    auto found = with(ticket);
    redeemed_ = ticket != 0 && found != free.rend();
    if (found == free.rend()) found = with(0);
    if (found == free.rend() && free.size() < kMaxKept) {
      workspace_ = std::make_unique<Workspace>();
      return;
    }
    const auto taken = found == free.rend() ? free.begin() : std::prev(found.base());
    workspace_ = std::move(*taken);
    workspace_->ticket = 0;
    free.erase(taken);
  }
  ~Lease() {
    const std::lock_guard<std::mutex> lock(shelf().mutex);
    shelf().free.push_back(std::move(workspace_));
  }
  Workspace& operator*() const { return *workspace_; }
  bool redeemed() const { return redeemed_; }

  uint64_t issue_ticket() const {
    const std::lock_guard<std::mutex> lock(shelf().mutex);
    return workspace_->ticket = ++shelf().last_ticket;
  }

 private:
  static constexpr size_t kMaxKept = 4;
  struct Shelf {
    std::mutex mutex;
    std::vector<std::unique_ptr<Workspace>> free;
    // A random start, so that another process's ticket is not taken for one of ours.
    uint64_t last_ticket = uint64_t{std::random_device()()} << 31;
  };
  static Shelf& shelf() {
    static Shelf* shelf = new Shelf;  // never destroyed: XLA's threads may outlive main
    return *shelf;
  }
  std::unique_ptr<Workspace> workspace_;
  bool redeemed_;
};

}  // namespace simuli
