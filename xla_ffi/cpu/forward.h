// Stage 3 on a CPU. A tile's Gaussians come a group at a time, and each packet of rays meets those
// of the group whose bounds touch it, while its sums stay in registers.
#pragma once

#include "cpu/tiles.h"

namespace simuli {

constexpr int kGroup = 32;  // Gaussians, a bit each. A packet that has ended is noticed after one.

SIMULI_FN uint32_t touched_packets(const Tiling& tiling, const Workspace& workspace,
                                   const Pair& pair, int32_t first, int32_t count) {
  const Entry<float>& entry = *workspace.entry(pair.entry);
  uint32_t touched = 0;
  if (entry.ellipsoid < 0) {
    for (int32_t i = 0; i < count; i += kWidth) {
      touched |= uint32_t{bits(touches_packets<Floats>(tiling, entry.footprint, first + i))} << i;
    }
    return touched;
  }
  const Ellipsoid<Floats> ellipsoid =
      broadcast(workspace.chunks[pair.entry / kChunkRows].ellipsoids[size_t(entry.ellipsoid)]);
  for (int32_t i = 0; i < count; i += kWidth) {
    touched |= uint32_t{bits(touches_frusta(tiling, ellipsoid, tiling.packet_frusta() + first + i))}
               << i;
  }
  return touched;
}

// The Gaussians of a group that touch one packet.
SIMULI_FN uint32_t touching(const int32_t* touched, int packet) {
  uint32_t set = 0;
  for (int i = 0; i < kGroup; i += kWidth) {
    set |= bits_at(Lanes<Floats>::load(touched + i), packet) << i;
  }
  return set;
}

// `results` may be null. With `kNotes`, each pair notes the vectors that it counted for.
//
// The response is one long chain of dependent operations, so it is cut into two short loops that
// the processor can overlap: find each approach, and blend those that hit. No store's address
// depends on such a chain, as later loads may have to wait for it.
template <Bundle kBundle, bool kNotes>
__attribute__((flatten)) void composite_tile(const Frame& frame, int32_t tile,
                                             const Workspace& workspace, Desk& desk,
                                             const ResultArrays<float>* results) {
  const PacketRange packets = packets_of(frame.tiling, tile);
  const SortedPairs list = workspace.sorted_tiles[tile];
  const float end_at = frame.settings->min_transmittance;
  const bool pick_tags = frame.settings->pick_tags != 0;
  uint64_t* notes = list.notes;
  int64_t evaluated = 0, counted = 0;
  for (int32_t first = packets.first; first < packets.end; first += kBatchPackets) {
    const Batch batch(frame, first, packets.end);
    Ray<Floats> rays[kBatchVectors];
    Sums<Floats> sums[kBatchVectors];
    Floats transmittances[kBatchVectors];
    BatchRays staged_rays;
    staged_rays.read(batch, frame, kBundle, rays);
    prefetch_next(frame, tile, [&](int64_t ray) {
      BatchRays::prefetch(frame, ray);
      if (results) BatchSums::prefetch(*results, ray);
    });
    for (int32_t v = 0; v < batch.vectors(); ++v) {
      clear(sums[v]), transmittances[v] = batch.transmittance(v);
    }
    if (kNotes) std::fill_n(notes, list.count, 0);

    uint32_t open = ~uint32_t{0} >> (32 - batch.packets);
    for (size_t start = 0; start < list.count && open; start += kGroup) {
      const Splat<float>* splats[kGroup];
      int32_t touched[kGroup] = {};
      uint32_t met = 0;
      for (size_t i = start; i < std::min(list.count, start + kGroup); ++i) {
        if (i + kGroup < list.count) {
          const Entry<float>* later = workspace.entry(list.pairs[i + kGroup].entry);
          __builtin_prefetch(later), __builtin_prefetch(&later->footprint);
        }
        splats[i - start] = &workspace.entry(list.pairs[i].entry)->splat;
        met |= touched[i - start] =
            touched_packets(frame.tiling, workspace, list.pairs[i], first, batch.packets);
      }

      for_each_bit(met & open, [&](int packet) {
        const uint32_t own = touching(touched, packet);
        const int32_t first_vector = packet * kVectorsPerPacket;
        Passing<Floats> passings[kGroup][kVectorsPerPacket];
        uint32_t hits[kVectorsPerPacket] = {}, lit = 0;
        for_each_bit(own, [&](int i) {
          const Splat<Floats> splat = broadcast(*splats[i]);
#pragma GCC unroll 4
          for (int v = 0; v < kVectorsPerPacket; ++v) {
            const Passing<Floats> p = passing(splat, rays[first_vector + v], kBundle);
            passings[i][v] = p;
            hits[v] |= uint32_t{any(p.distance_squared <= splat.reach_squared * p.norm)} << i;
          }
        });
        evaluated += __builtin_popcount(own) * kPacketRays;

#pragma GCC unroll 4
        for (int v = 0; v < kVectorsPerPacket; ++v) {
          Floats transmittance = transmittances[first_vector + v];
          if (!any(transmittance > end_at)) continue;
          Sums<Floats> sum = sums[first_vector + v];
          with_constant(pick_tags, [&](auto picks) {
            for_each_bit(hits[v], [&](int i) {
              const Splat<Floats> splat = broadcast(*splats[i]);
              const Approach<Floats> a = passings[i][v].divided();
              const Mask counts =
                  within_reach(splat, rays[first_vector + v], a) & (transmittance > end_at);
              blend(splat, hit_of(splat, a, counts), picks, transmittance, sum);
              counted += __builtin_popcount(bits(counts));
              if (kNotes) notes[start + i] |= uint64_t{any(counts)} << (first_vector + v);
            });
          });
          sums[first_vector + v] = sum, transmittances[first_vector + v] = transmittance;
          lit |= bits(transmittance > end_at);
        }
        open &= ~(uint32_t{lit == 0} << packet);
      });
    }
    if (kNotes) notes += list.count;
    if (!results) continue;
    for (int32_t v = 0; v < batch.vectors(); ++v) {
      end_ray(transmittances[v], pick_tags, sums[v]);
      sums[v] = times_length(sums[v], rays[v], kBundle);
    }
    BatchSums staged;
    staged.write(batch, sums, *results);
  }
  desk.evaluated += evaluated, desk.counted += counted;
}

}  // namespace simuli
