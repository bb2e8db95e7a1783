// Stages 1 and 2 on a GPU. Rows are sorted by depth first, so that the far more numerous pairs need
// only a stable sort on the few bits of their tile.
#include <algorithm>
#include <cstdio>
#include <cub/device/device_radix_sort.cuh>
#include <cub/device/device_scan.cuh>
#include <map>
#include <mutex>
#include <utility>

#include "cuda/binning.h"
#include "cuda/warp.h"

namespace simuli {
namespace {

constexpr uint32_t kNotDrawn = 0x7fffffff;  // beyond the bits of any distance
// A thread lists this many tiles alone; for more, its warp helps.
constexpr int kMaxOwnTiles = 16;

struct alignas(16) TileBox {
  int32_t first_row, first_column, rows, columns;  // no rows: the conservative bound decides
};

// With no `depths`, only the entries are wanted. One kernel serves both, so that they round alike.
__global__ void __launch_bounds__(kBlockThreads)
    project_rows(Frame frame, Entry<float>* entries, TileBox* boxes, uint32_t* depths,
                 uint32_t* rows) {
  if (thread_index() >= frame.count) return;
  const int32_t row = int32_t(thread_index()), body = frame.body_of[row];
  if (depths) rows[row] = row, depths[row] = kNotDrawn;
  if (!is_index<float>(body, frame.body_count)) return;
  const Centre<float> centre = centre_of(load_body<float>(frame.gaussians.bodies, body),
                                         gather3<float>(frame.gaussians.means, row));
  if (!near_view(frame, centre, gather3<float>(frame.gaussians.log_scales, row))) return;

  const Placed<float> placed = place<float>(frame, row);
  const Projection<float> projection = project(frame, placed);
  const TileRange<float> range = tiles_under(frame.tiling, projection.footprint);
  const TileBox box = {range.first_row, range.first_column, range.last_row - range.first_row + 1,
                       range.last_column - range.first_column + 1};
  const bool has_rays = range.has_rays && box.rows > 0 && box.columns > 0;
  if (!placed.visible || (projection.trusted && !has_rays)) return;
  entries[row] = {
      splat_of(frame, placed, row), projection.footprint, projection.trusted ? -1.f : 0.f, {}};
  if (!depths) return;
  boxes[row] = projection.trusted ? box : TileBox{};
  depths[row] = __float_as_uint(depth_of(frame, placed.centre));
}

// Where one Gaussian's pairs go. With no arrays, they are only counted.
struct PairWriter {
  uint32_t *tiles, *rows;

  __device__ void put(int64_t pair, int32_t tile, int32_t row) const {
    if (tiles) tiles[pair] = tile, rows[pair] = row;
  }
};

__device__ int32_t tile_in(const Tiling& tiling, const TileBox& box, int32_t i) {
  return (box.first_column + i / box.rows) * tiling.rows + box.first_row + i % box.rows;
}

// The whole warp lists the tiles that an ellipsoid touches, and gives their number. Were this
// inlined, counting and writing could be compiled to round differently, and disagree.
__device__ SIMULI_NOT_INLINED int32_t list_touched(const Frame& frame, int32_t row,
                                                   PairWriter writer, int64_t first_pair) {
  const Tiling& tiling = frame.tiling;
  const Ellipsoid<float> ellipsoid = ellipsoid_of(frame, place<float>(frame, row));
  if (!touches_frusta(tiling, ellipsoid, 0)) return 0;
  const int lane = lane_index();
  int32_t count = 0;
  for (int32_t left = 0; left < tiling.columns; left += kWarp) {
    unsigned columns =
        lanes_where(left + lane < tiling.columns &&
                    touches_frusta(tiling, ellipsoid, tiling.column_frusta() + left + lane));
    for (; columns; columns &= columns - 1) {
      const int32_t top = (left + __ffs(columns) - 1) * tiling.rows;
      for (int32_t down = 0; down < tiling.rows; down += kWarp) {
        const int32_t tile = top + down + lane;
        const bool touched = down + lane < tiling.rows &&
                             touches_frusta(tiling, ellipsoid, tiling.tile_frusta() + tile);
        const unsigned lanes = lanes_where(touched);
        if (touched) writer.put(first_pair + count + __popc(lanes & ((1u << lane) - 1)), tile, row);
        count += __popc(lanes);
      }
    }
  }
  return count;
}

// A thread for each row in depth order, and one more. It runs twice: to put each row's number of
// pairs in `places`, and, once those are summed, to write the pairs there.
__global__ void __launch_bounds__(kBlockThreads)
    list_pairs(const __grid_constant__ Frame frame, const TileBox* boxes, const uint32_t* depths,
               const uint32_t* rows, int64_t* places, PairWriter writer) {
  const int64_t i = thread_index();
  const bool drawn = i < frame.count && depths[i] != kNotDrawn;
  const int32_t row = drawn ? rows[i] : 0;
  const TileBox box = drawn ? boxes[row] : TileBox{};
  int32_t count = box.rows * box.columns;
  if (writer.tiles && count <= kMaxOwnTiles) {
    for (int32_t k = 0; k < count; ++k)
      writer.put(places[i] + k, tile_in(frame.tiling, box, k), row);
  }

  const bool needs_help = drawn && (count == 0 || (writer.tiles && count > kMaxOwnTiles));
  for (unsigned left = lanes_where(needs_help); left; left &= left - 1) {
    const int owner = __ffs(left) - 1;
    const int64_t its = i - lane_index() + owner, first_pair = writer.tiles ? places[its] : 0;
    const int32_t its_row = rows[its];
    const TileBox its_box = boxes[its_row];
    for (int32_t k = lane_index(); k < its_box.rows * its_box.columns; k += kWarp) {
      writer.put(first_pair + k, tile_in(frame.tiling, its_box, k), its_row);
    }
    if (its_box.rows == 0) {
      const int32_t touched = list_touched(frame, its_row, writer, first_pair);
      if (lane_index() == owner) count = touched;
    }
  }
  if (!writer.tiles && i <= frame.count) places[i] = count;
}

__device__ int32_t count_below(const uint32_t* sorted, int32_t count, uint32_t key) {
  int32_t low = 0, high = count;
  while (low < high) {
    const int32_t middle = low + (high - low) / 2;
    if (sorted[middle] < key) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}

__global__ void find_spans(const uint32_t* tiles, int32_t pairs, int32_t tile_count, Span* spans) {
  if (thread_index() >= tile_count) return;
  const uint32_t tile = uint32_t(thread_index());
  spans[tile] = {count_below(tiles, pairs, tile), count_below(tiles, pairs, tile + 1)};
}

// A ticket holds each tile's span, then the pairs, if they fit. This is how many do; `_ticket_size`
// in simuli_jax/rendering/composite.py makes the room.
int64_t room_for_pairs(const Frame& frame, int32_t ticket_size) {
  return ticket_size - int64_t{2} * frame.tiling.tiles();
}

// Whether the lists have always fitted in tickets of each size. To read that from the ticket itself
// would cost every backward pass a wait.
class Tickets {
 public:
  static void note(int32_t size, int64_t pairs, int64_t room) {
    const std::lock_guard<std::mutex> lock(mutex_);
    bool& have_fitted = have_fitted_.try_emplace(size, true).first->second;
    if (pairs <= room || !std::exchange(have_fitted, false)) return;
    std::fprintf(
        stderr,
        "warning: a frame has %.1f times the pairs of a Gaussian and a tile that are kept "
        "for the backward pass, so that pass sorts them again from now on. Results are the "
        "same; to save the time, multiply SIMULI_KEPT_PAIRS, which is 1 by default\n",
        double(pairs) / double(std::max<int64_t>(room, 1)));
  }

  static bool hold_lists(int32_t size) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const auto found = have_fitted_.find(size);
    return found != have_fitted_.end() && found->second;
  }

 private:
  static inline std::mutex mutex_;
  static inline std::map<int32_t, bool> have_fitted_;
};

// CUB first says how much memory it needs, and works when called again.
template <class Call>
void run_cub(CudaDevice& device, const char* action, Call call) {
  size_t bytes = 0;
  check(call(nullptr, bytes), action);
  check(call(scratch<char>(device, bytes, "sorting"), bytes), action);
}

// Keys with values, and the room to sort them.
class Sortable {
 public:
  Sortable(CudaDevice& device, int64_t count, const char* purpose) : count_(count) {
    const auto room = [&] { return scratch<uint32_t>(device, count, purpose); };
    keys_ = {room(), room()}, values_ = {room(), room()};
  }
  uint32_t* keys() { return keys_.Current(); }
  uint32_t* values() { return values_.Current(); }

  void sort(CudaDevice& device, uint32_t largest_key) {
    int bits = 1;
    while (largest_key >> bits) ++bits;
    if (count_ == 0) return;
    run_cub(device, "sort", [&](void* room, size_t& bytes) {
      return cub::DeviceRadixSort::SortPairs(room, bytes, keys_, values_, count_, 0, bits,
                                             device.stream);
    });
  }

 private:
  cub::DoubleBuffer<uint32_t> keys_, values_;
  int64_t count_;
};

void copy_words(CudaDevice& device, int32_t* to, const void* from, int64_t count) {
  if (count == 0) return;
  check(cudaMemcpyAsync(to, from, count * sizeof *to, cudaMemcpyDeviceToDevice, device.stream),
        "keep the lists");
}

}  // namespace

Bins bin_gaussians(CudaDevice& device, const Frame& frame, Ticket<int32_t> ticket) {
  const int32_t count = frame.count, tiles = frame.tiling.tiles();
  auto* entries = scratch<Entry<float>>(device, count, "projected Gaussians");
  auto* boxes = scratch<TileBox>(device, count, "projected Gaussians");
  Sortable by_depth(device, count, "projected Gaussians");
  launch(device, "project", project_rows, count, frame, entries, boxes, by_depth.keys(),
         by_depth.values());
  by_depth.sort(device, kNotDrawn);

  auto* places = scratch<int64_t>(device, count + 1, "projected Gaussians");
  const auto list = [&](PairWriter writer) {
    launch(device, "list tiles", list_pairs, count + 1, frame, boxes, by_depth.keys(),
           by_depth.values(), places, writer);
  };
  list({nullptr, nullptr});
  run_cub(device, "count pairs", [&](void* room, size_t& bytes) {
    return cub::DeviceScan::ExclusiveSum(room, bytes, places, places, count + 1, device.stream);
  });
  int64_t pairs = 0;
  check(
      cudaMemcpyAsync(&pairs, places + count, sizeof pairs, cudaMemcpyDeviceToHost, device.stream),
      "count pairs");
  check(cudaStreamSynchronize(device.stream), "count pairs");
  if (pairs > INT32_MAX - kBlockThreads) {
    throw OutOfMemory(
        "this frame has 2^31 pairs of a Gaussian and a tile: lower --max_gaussians "
        "or --max_pixels");
  }

  Sortable by_tile(device, pairs, "the lists of Gaussians in each tile");
  list({by_tile.keys(), by_tile.values()});
  by_tile.sort(device, tiles - 1);
  auto* spans = scratch<Span>(device, tiles, "the tiles");
  launch(device, "find tiles", find_spans, tiles, by_tile.keys(), int32_t(pairs), tiles, spans);

  if (const int64_t room = room_for_pairs(frame, ticket.size); ticket.words) {
    Tickets::note(ticket.size, pairs, room);
    if (pairs <= room) {
      copy_words(device, ticket.words, spans, 2 * tiles);
      copy_words(device, ticket.words + 2 * tiles, by_tile.values(), pairs);
    }
  }
  return {entries, by_tile.values(), spans};
}

Bins kept_bins(CudaDevice& device, const Frame& frame, Ticket<const int32_t> ticket) {
  if (!Tickets::hold_lists(ticket.size)) return bin_gaussians(device, frame, {});
  // Projecting again costs less than keeping 128 bytes a row.
  auto* entries = scratch<Entry<float>>(device, frame.count, "projected Gaussians");
  launch(device, "project", project_rows, frame.count, frame, entries, nullptr, nullptr, nullptr);
  return {entries, reinterpret_cast<const uint32_t*>(ticket.words + 2 * frame.tiling.tiles()),
          reinterpret_cast<const Span*>(ticket.words)};
}

}  // namespace simuli
