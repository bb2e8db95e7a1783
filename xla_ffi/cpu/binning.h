// Stage 1 on a CPU: project Gaussians a vector at a time, and list them by tile.
#pragma once

#include <algorithm>

#include "cpu/shuffle.h"
#include "cpu/workers.h"
#include "cpu/workspace.h"

namespace simuli {

constexpr int kVectorsPerPacket = kPacketRays / kWidth;
// A packet and a vector have a bit each. A larger tile takes several batches.
constexpr int kBatchPackets = std::min(32, 64 / kVectorsPerPacket);
constexpr int kBatchVectors = kBatchPackets * kVectorsPerPacket;
constexpr int kBatchRays = kBatchPackets * kPacketRays;

// Lists the rows of [begin, end) that are live and near the view.
inline void cull_rows(const Frame& frame, int32_t begin, int32_t end, std::vector<int32_t>& rows) {
  int32_t kept[kChunkRows + kWidth], count = 0;
  const auto& arrays = frame.gaussians;
  for (int32_t row = begin; row < end; row += kWidth) {
    const bool whole = row + kWidth <= end;
    const Ints lanes = Lanes<Floats>::iota() + row;
    const Ints index = select(is_index<Floats>(lanes, end), lanes, Ints(row));
    const Ints body =
        whole ? Lanes<Floats>::load(frame.body_of + row) : gather(frame.body_of, index);
    const Mask live = is_index<Floats>(body, frame.body_count);
    if (!any(live)) continue;
    const auto triples = [&](const float* p) {
      return whole ? load_triples(p + 3 * int64_t{row}) : gather3<Floats>(p, index);
    };
    const Ints some_live_body = body.raw[__builtin_ctz(bits(live))];
    const Centre<Floats> centre =
        centre_of(load_body<Floats>(arrays.bodies, select(live, body, some_live_body)),
                  triples(arrays.means));
    const uint32_t near =
        bits(live & near_view(frame, centre, triples(arrays.log_scales))) & first_lanes(end - row);
    if (near == kAllLanes) {
      store(kept + count, lanes);
      count += kWidth;
    } else if (near) {
      for (int lane = 0; lane < kWidth; ++lane) {
        kept[count] = row + lane;
        count += near >> lane & 1;
      }
    }
  }
  rows.assign(kept, kept + count);
}

// kWidth of `items` from `start` on, repeating the last where they run out.
SIMULI_FN Ints load_padded(const int32_t* items, int32_t start, int32_t count) {
  if (start + kWidth <= count) return Lanes<Floats>::load(items + start);
  int32_t padded[kWidth];
  for (int lane = 0; lane < kWidth; ++lane) padded[lane] = items[std::min(start + lane, count - 1)];
  return Lanes<Floats>::load(padded);
}

// Calls visit(i) for each of `count` frusta from `first` on that the ellipsoid touches.
template <class Visit>
SIMULI_FN void for_each_touched(const Tiling& tiling, const Ellipsoid<Floats>& ellipsoid,
                                int32_t first, int32_t count, Visit visit) {
  for (int32_t i = 0; i < count; i += kWidth) {
    for_each_bit(bits(touches_frusta(tiling, ellipsoid, first + i)) & first_lanes(count - i),
                 [&](int lane) { visit(i + lane); });
  }
}

template <class Visit>
void for_each_touched_tile(const Tiling& tiling, const Ellipsoid<float>& narrow, Visit visit) {
  const Ellipsoid<Floats> ellipsoid = broadcast(narrow);
  // A column's planes can all miss what lies behind the sensor, where the whole view's do not.
  if (!(bits(touches_frusta(tiling, ellipsoid, 0)) & 1)) return;
  for_each_touched(tiling, ellipsoid, tiling.column_frusta(), tiling.columns, [&](int32_t column) {
    const int32_t top = column * tiling.rows;
    for_each_touched(tiling, ellipsoid, tiling.tile_frusta() + top, tiling.rows,
                     [&](int32_t row) { visit(top + row); });
  });
}

// There are too many lists for the processor to foresee where each goes on.
SIMULI_FN void prefetch_past(const Pair* last) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(last) + 64), 1);
}

// For a vector of the listed rows, what the cull has not read.
SIMULI_FN void prefetch_rows(const Frame& frame, const int32_t* rows, int32_t start,
                             int32_t count) {
  const auto& arrays = frame.gaussians;
  for (int32_t i = start; i < std::min(count, start + kWidth); ++i) {
    const int64_t row = rows[i];
    __builtin_prefetch(arrays.harmonics + row * 3 * frame.coefficients);
    __builtin_prefetch(arrays.rotations + row * 4);
    if (i % 4 != 0) continue;
    __builtin_prefetch(arrays.opacity_logits + row), __builtin_prefetch(arrays.tags + row);
  }
}

__attribute__((flatten)) inline void bin_chunk(const Frame& frame, int32_t index,
                                               Workspace& workspace, Desk& desk) {
  const Tiling& tiling = frame.tiling;
  Chunk& chunk = workspace.chunks[index];
  const int32_t begin = index * kChunkRows;
  cull_rows(frame, begin, std::min(begin + kChunkRows, frame.count), chunk.rows);
  const int32_t count = chunk.rows.size();
  chunk.ellipsoids.clear();
  uint32_t pairs = 0;
  for (int32_t start = 0; start < count; start += kWidth) {
    const Ints rows = load_padded(chunk.rows.data(), start, count);
    prefetch_rows(frame, chunk.rows.data(), start + 2 * kWidth, count);
    for (int i = 0; i < kWidth; ++i) {
      const Entry<float>* later = workspace.entry(begin + std::min(start + kWidth + i, count - 1));
      __builtin_prefetch(later, 1), __builtin_prefetch(&later->footprint, 1);
    }
    const Placed<Floats> placed = place<Floats>(frame, rows);
    const Projection<Floats> projection = project(frame, placed);
    const TileRange<Floats> range = tiles_under(tiling, projection.footprint);
    const uint32_t boxed = bits(placed.visible & projection.trusted & range.has_rays);
    const uint32_t unboxed = bits(placed.visible) & ~bits(projection.trusted);
    Entry<float>* entries = workspace.entry(begin + start);
    if (boxed | unboxed) {
      store_records(entries,
                    Entry<Floats>{splat_of(frame, placed, rows), projection.footprint, -1.f, {}});
    }
    Ellipsoid<Floats> ellipsoids;
    if (unboxed) ellipsoids = ellipsoid_of(frame, placed);

    const RawInts depths = RawInts(depth_of(frame, placed.centre).raw);
    for (int lane = 0; lane < std::min(kWidth, count - start); ++lane) {
      const auto add = [&](int32_t tile) {
        std::vector<Pair>& list = desk.tiles[tile];
        list.push_back({uint32_t(depths[lane]), uint32_t(begin + start + lane), pairs++});
        prefetch_past(&list.back());
      };
      if (boxed >> lane & 1) {
        const int32_t first_row = range.first_row.raw[lane], last_row = range.last_row.raw[lane];
        for (int32_t c = range.first_column.raw[lane]; c <= range.last_column.raw[lane]; ++c) {
          for (int32_t r = first_row; r <= last_row; ++r) add(c * tiling.rows + r);
        }
      } else if (unboxed >> lane & 1) {
        entries[lane].ellipsoid = chunk.ellipsoids.size();
        chunk.ellipsoids.push_back(lane_of(ellipsoids, lane));
        for_each_touched_tile(tiling, chunk.ellipsoids.back(), add);
      }
    }
  }
  chunk.pairs = pairs;
}

inline int32_t chunk_count(const Frame& frame) {
  return (frame.count + kChunkRows - 1) / kChunkRows;
}

inline void bin_gaussians(const Frame& frame, const Workers& workers, Workspace& workspace) {
  const size_t chunks = chunk_count(frame), tiles = frame.tiling.tiles();
  workspace.entries.reserve(chunks * kChunkRows);
  if (workspace.chunks.size() < chunks) workspace.chunks.resize(chunks);
  workspace.desks.resize(workers.count());
  for (Desk& desk : workspace.desks) {
    desk.evaluated = desk.counted = desk.fitted = 0;
    if (desk.tiles.size() < tiles) desk.tiles.resize(tiles);
    for (size_t tile = 0; tile < tiles; ++tile) desk.tiles[tile].clear();
  }
  workers.run(chunks, [&](int64_t chunk, int worker) {
    bin_chunk(frame, chunk, workspace, workspace.desks[worker]);
  });

  size_t total = 0;
  workspace.sorted_tiles.assign(tiles, {});
  for (size_t tile = 0; tile < tiles; ++tile) {
    for (Desk& desk : workspace.desks)
      workspace.sorted_tiles[tile].count += desk.tiles[tile].size();
    total += workspace.sorted_tiles[tile].count;
  }
  Pair* next = workspace.sorted.reserve(total);
  for (SortedPairs& list : workspace.sorted_tiles)
    list.pairs = std::exchange(next, next + list.count);
}

inline void reserve_notes(const Tiling& tiling, Workspace& workspace) {
  const auto size = [&](int32_t tile) {
    const PacketRange packets = packets_of(tiling, tile);
    const size_t batches = (packets.end - packets.first + kBatchPackets - 1) / kBatchPackets;
    return batches * workspace.sorted_tiles[tile].count;
  };
  size_t total = 0;
  for (int32_t tile = 0; tile < tiling.tiles(); ++tile) total += size(tile);
  uint64_t* next = workspace.notes.reserve(total);
  for (int32_t tile = 0; tile < tiling.tiles(); ++tile) {
    workspace.sorted_tiles[tile].notes = std::exchange(next, next + size(tile));
  }
}

}  // namespace simuli
