// The memory of one call. It is kept for the next, so that a frame allocates nothing.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "core/entry.h"

namespace simuli {

// Room that only grows, and is neither cleared nor copied when it does.
template <class T>
class Room {
 public:
  T* reserve(size_t count) {
    if (count > capacity_) {
      capacity_ = 0;
      items_.reset(new T[count + count / 8]);
      capacity_ = count + count / 8;
    }
    return items_.get();
  }
  T* data() const { return items_.get(); }

 private:
  std::unique_ptr<T[]> items_;
  size_t capacity_ = 0;
};

// One Gaussian in one tile.
struct Pair {
  uint32_t depth;   // the bits of a positive float, which sort as it does
  uint32_t entry;   // rises with the Gaussian's row, so it breaks ties as the reference does
  uint32_t number;  // among its chunk's pairs
};

using PairGradient = SplatGradient<float>;

// A run of Gaussian rows, the unit of parallel work before and after compositing.
constexpr int kChunkRows = 2048;

struct alignas(64) Chunk {
  std::vector<int32_t> rows;        // of those that passed the first cull; one entry each
  std::vector<uint32_t> pair_ends;  // per entry: where its pairs' numbers end
  std::vector<Ellipsoid<float>> ellipsoids;
  // Per pair. Summing these in order makes gradients independent of the threads' timing.
  std::vector<const PairGradient*> gradients;
  std::vector<Body<float>> body_gradients;
};

// Gradients stay where they are put, however many follow.
class GradientStore {
 public:
  void clear() { used_ = 0; }
  PairGradient* add() {
    if (used_ == blocks_.size() * kBlock) blocks_.emplace_back(new PairGradient[kBlock]);
    PairGradient* slot = &blocks_[used_ / kBlock][used_ % kBlock];
    ++used_;
    return slot;
  }

 private:
  static constexpr size_t kBlock = 8192;
  std::vector<std::unique_ptr<PairGradient[]>> blocks_;
  size_t used_ = 0;
};

struct alignas(64) Desk {
  std::vector<std::vector<Pair>> tiles;  // the pairs that this worker found
  Room<Pair> sorted, spare;
  GradientStore gradients;
  int64_t evaluated = 0, counted = 0;
};

struct Workspace {
  Room<Entry<float>> entries;
  Room<float> floats;
  std::vector<Chunk> chunks;
  std::vector<Desk> desks;  // one a worker

  Entry<float>* entry(size_t index) const { return entries.data() + index; }
};

// Holds a workspace for one call. There are as many as there have been calls at once.
class Lease {
 public:
  Lease() {
    const std::lock_guard<std::mutex> lock(shelf().mutex);
    auto& free = shelf().free;
    if (free.empty()) free.push_back(std::make_unique<Workspace>());
    workspace_ = std::move(free.back());
    free.pop_back();
  }
  ~Lease() {
    const std::lock_guard<std::mutex> lock(shelf().mutex);
    shelf().free.push_back(std::move(workspace_));
  }
  Workspace& operator*() const { return *workspace_; }

 private:
  struct Shelf {
    std::mutex mutex;
    std::vector<std::unique_ptr<Workspace>> free;
  };
  static Shelf& shelf() {
    static Shelf* shelf = new Shelf;  // never destroyed: XLA's threads may outlive main
    return *shelf;
  }
  std::unique_ptr<Workspace> workspace_;
};

}  // namespace simuli
