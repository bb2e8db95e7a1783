// The gradient of stage 3 on a CPU. Each Gaussian meets only the vectors of rays that the forward
// pass noted for it, so nothing is bounded again and no approach is wasted.
#pragma once

#include "cpu/tiles.h"

namespace simuli {

// `may_have_one` spares a look, which misses the cache, where a tile is a single batch.
SIMULI_FN void keep_gradient(const Pair& pair, SplatGradient<Floats>& tally, bool may_have_one,
                             Workspace& workspace, Desk& desk) {
  KeptGradient& kept = *desk.gradients.add();
  PairGradient& gradient = kept.gradient;
  kept.entry = pair.entry;
  static_assert(kSplatGradientSize == 17);
  gradient.tag = sum(tally.tag);
#pragma GCC unroll 4
  for (int i = 0; i < 16; i += kWidth) store(fields(gradient) + i, sum_each(fields(tally) + i));
  const KeptGradient*& slot = workspace.chunks[pair.entry / kChunkRows].gradients[pair.number];
  if (may_have_one && slot) {
    for (int i = 0; i < kSplatGradientSize; ++i) fields(gradient)[i] += fields(slot->gradient)[i];
  }
  slot = &kept;
}

// A vector of rays on its way through a tile.
struct BackwardRays {
  Ray<Floats> ray;
  Sums<Floats> cotangent;
  Floats transmittance, share_behind;
};

// As in the forward pass, the chain of operations is cut in two: a round of approaches is found
// first, and then blended. `ray_gradients` is null unless they are wanted.
template <Bundle kBundle, bool kRanges>
SIMULI_FN void walk_backward(const SortedPairs& list, const uint64_t* notes, float end_at,
                             BackwardRays* vectors, Ray<Floats>* ray_gradients,
                             Workspace& workspace, Desk& desk) {
  constexpr int kRound = 16, kLookAhead = 8;
  struct Encounter {
    Approach<Floats> approach;
    Hit<Floats> hit;
  };
  for (size_t next = 0; next < list.count;) {
    Encounter encounters[kRound + kBatchVectors], *encounter = encounters;
    const size_t start = next;
    for (; next < list.count && encounter < encounters + kRound; ++next) {
      if (next + kLookAhead < list.count && notes[next + kLookAhead]) {
        const Entry<float>* later = workspace.entry(list.pairs[next + kLookAhead].entry);
        __builtin_prefetch(later), __builtin_prefetch(&later->footprint);
      }
      const Splat<float>& narrow = workspace.entry(list.pairs[next].entry)->splat;
      for_each_bit(notes[next], [&](int v) {
        const Splat<Floats> splat = broadcast(narrow);
        const Approach<Floats> a = approach(splat, vectors[v].ray, kBundle);
        Encounter& kept = *encounter++;
        kept.hit = hit_of(splat, a, within_reach(splat, vectors[v].ray, a));
        kept.approach.closest = a.closest;
        if (!kRanges) return;
        kept.approach.direction = a.direction, kept.approach.inverse_norm = a.inverse_norm;
      });
    }

    encounter = encounters;
    for (size_t i = start; i < next; ++i) {
      if (!notes[i]) continue;
      const Splat<Floats> splat = broadcast(workspace.entry(list.pairs[i].entry)->splat);
      SplatGradient<Floats> tally;
      clear(tally);
      for_each_bit(notes[i], [&](int v) {
        BackwardRays& own = vectors[v];
        const auto& [a, hit] = *encounter++;
        blend_backward(splat, own.ray, a, hit.only(own.transmittance > end_at), own.cotangent,
                       kRanges, own.transmittance, own.share_behind, tally,
                       ray_gradients ? ray_gradients + v : nullptr);
      });
      keep_gradient(list.pairs[i], tally, notes != list.notes, workspace, desk);
    }
  }
}

template <Bundle kBundle, bool kRayGradients>
__attribute__((flatten)) void composite_tile_backward(const Frame& frame, int32_t tile,
                                                      Workspace& workspace, Desk& desk,
                                                      const Backward& backward) {
  const PacketRange packets = packets_of(frame.tiling, tile);
  const SortedPairs list = workspace.sorted_tiles[tile];
  const float end_at = frame.settings->min_transmittance;
  const uint64_t* notes = list.notes;
  for (int32_t first = packets.first; first < packets.end; first += kBatchPackets) {
    const Batch batch(frame, first, packets.end);
    Ray<Floats> rays[kBatchVectors], ray_gradients[kBatchVectors];
    BackwardRays vectors[kBatchVectors];
    BatchRays staged_rays;
    BatchSums cotangents, results;
    staged_rays.read(batch, frame, kBundle, rays);
    cotangents.read(batch, backward.cotangents), results.read(batch, backward.results);
    prefetch_next(frame, tile, [&](int64_t ray) {
      BatchRays::prefetch(frame, ray);
      BatchSums::prefetch(backward.cotangents, ray), BatchSums::prefetch(backward.results, ray);
    });
    bool with_ranges = kRayGradients;
    for (int32_t v = 0; v < batch.vectors(); ++v) {
      const Sums<Floats> cotangent = cotangents.of(v);
      vectors[v] = {rays[v], times_length(cotangent, rays[v], kBundle), batch.transmittance(v),
                    total_share(results.of(v), cotangent)};
      with_ranges |= has_range_gradient(cotangent);
      if (kRayGradients) clear(ray_gradients[v]);
    }
    if (with_ranges) {
      walk_backward<kBundle, true>(list, notes, end_at, vectors,
                                   kRayGradients ? ray_gradients : nullptr, workspace, desk);
    } else {
      walk_backward<kBundle, false>(list, notes, end_at, vectors, nullptr, workspace, desk);
    }
    notes += list.count;
    if (kRayGradients) staged_rays.write(batch, ray_gradients, backward.rays);
  }
}

}  // namespace simuli
