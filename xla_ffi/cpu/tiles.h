// Stage 3 on a CPU. A tile's rays stay in the first-level cache while its Gaussians stream by, and
// each Gaussian meets only the packets that its bound touches and that still let light through.
#pragma once

#include "cpu/binning.h"

namespace simuli {

constexpr int kVectorsPerPacket = kPacketRays / kWidth;
constexpr int kBatchPackets = 64;  // a bit each; a larger tile takes several batches
constexpr int kBatchVectors = kBatchPackets * kVectorsPerPacket;
constexpr int kPrefetchDistance = 8;

// The rays of one vector, and where each came from.
struct RayVector {
  Ray<Floats> ray;
  Floats transmittance;
  Ints index;
  uint32_t real;  // lanes that are not padding

  SIMULI_FN void load(const Frame& frame, int64_t slot, bool with_origins) {
    const Ints slots = Lanes<Floats>::load(frame.tiling.slots + slot);
    const Mask is_ray = is_index<Floats>(slots, frame.ray_count);
    real = bits(is_ray);
    index = select(is_ray, slots, Ints(0));
    ray = load_ray<Floats>(frame, index, with_origins);
    transmittance = select(is_ray, Floats(1.f), Floats(0.f));
  }
};

SIMULI_FN uint64_t touched_packets(const Tiling& tiling, const Workspace& workspace,
                                   const Pair& pair, int32_t first, int32_t count) {
  const Entry<float>& entry = *workspace.entry(pair.entry);
  uint64_t touched = 0;
  if (entry.ellipsoid < 0) {
    for (int32_t i = 0; i < count; i += kWidth) {
      touched |= uint64_t{bits(touches_packets<Floats>(tiling, entry.footprint, first + i))} << i;
    }
    return touched;
  }
  const Ellipsoid<Floats> ellipsoid =
      broadcast(workspace.chunks[pair.entry / kChunkRows].ellipsoids[size_t(entry.ellipsoid)]);
  for (int32_t i = 0; i < count; i += kWidth) {
    touched |= uint64_t{bits(touches_frusta(tiling, ellipsoid, tiling.packet_frusta() + first + i))}
               << i;
  }
  return touched;
}

// A vector of rays of which some pass within a Gaussian's reach.
struct Encounter {
  Approach<Floats> approach;
  Mask within;
  const Splat<float>* splat;
  const Pair* pair;
  int32_t vector;
};

// Takes a tile's Gaussians through its rays, front to back. `Pass` is one of the two below.
//
// The response is one long chain of dependent operations. Cut in two by a queue, each half is short
// enough for the processor to overlap several, and the second is spared the misses.
template <class Pass>
__attribute__((flatten)) void walk_tile(const Frame& frame, int32_t tile, Workspace& workspace,
                                        Desk& desk, const Pass& pass) {
  const PacketRange packets = packets_of(frame.tiling, tile);
  if (packets.first >= packets.end) return;
  const SortedPairs list = workspace.sorted_tiles[tile];
  typename Pass::State states[kBatchVectors];
  Encounter queue[Pass::kQueueLength + kBatchVectors];
  int64_t evaluated = 0, counted = 0;
  for (int32_t first = packets.first; first < packets.end; first += kBatchPackets) {
    const int32_t count = std::min(kBatchPackets, packets.end - first);
    for (int32_t i = 0; i < count * kVectorsPerPacket; ++i) {
      states[i].rays.load(frame, int64_t{first} * kPacketRays + i * kWidth, Pass::kWithOrigins);
      pass.start(states[i]);
    }
    uint64_t open = ~uint64_t{0} >> (64 - count);
    for (size_t i = 0; i < list.count && open;) {
      Encounter* end = queue;
      uint64_t met = 0;
      for (; i < list.count && end < queue + Pass::kQueueLength; ++i) {
        if (i + kPrefetchDistance < list.count) {
          const Entry<float>* later = workspace.entry(list.pairs[i + kPrefetchDistance].entry);
          __builtin_prefetch(later);
          __builtin_prefetch(&later->footprint);
        }
        const Pair& pair = list.pairs[i];
        const uint64_t touched =
            open & touched_packets(frame.tiling, workspace, pair, first, count);
        const Splat<float>* narrow = &workspace.entry(pair.entry)->splat;
        const Splat<Floats> splat = broadcast(*narrow);
        met |= touched;
        evaluated += kPacketRays * __builtin_popcountll(touched);
        for_each_bit(touched, [&](int packet) {
          for (int v = packet * kVectorsPerPacket; v < (packet + 1) * kVectorsPerPacket; ++v) {
            const Approach<Floats> a = approach(splat, states[v].rays.ray, Pass::kWithOrigins);
            const Mask within = within_reach(splat, a);
            pass.note(a, end->approach);
            end->within = within, end->splat = narrow, end->pair = &pair, end->vector = v;
            end += any(within);
          }
        });
      }
      counted += pass.drain(queue, end, states, workspace, desk);
      for_each_bit(met, [&](int packet) {
        uint32_t lit = 0;
        for (int v = packet * kVectorsPerPacket; v < (packet + 1) * kVectorsPerPacket; ++v) {
          lit |= bits(states[v].rays.transmittance > kMinTransmittance);
        }
        open &= ~(uint64_t{lit == 0} << packet);
      });
    }
    for (int32_t i = 0; i < count * kVectorsPerPacket; ++i) pass.finish(states[i]);
  }
  desk.evaluated += evaluated, desk.counted += counted;
}

template <bool kOrigins>
struct ForwardPass {
  static constexpr bool kWithOrigins = kOrigins;
  static constexpr int kQueueLength = 48;
  struct State {
    RayVector rays;
    Sums<Floats> sums;
  };

  const ResultArrays<float>& results;
  bool pick_tags;

  SIMULI_FN void start(State& state) const { state.sums = {}; }

  SIMULI_FN void note(const Approach<Floats>& a, Approach<Floats>& kept) const {
    kept.range = a.range, kept.distance_squared = a.distance_squared;
  }

  // Gives the number of hits that counted.
  SIMULI_FN int64_t drain(const Encounter* e, const Encounter* end, State* states, Workspace&,
                          Desk&) const {
    int64_t counted = 0;
    for (; e < end; ++e) {
      State& state = states[e->vector];
      const Splat<Floats> splat = broadcast(*e->splat);
      const Hit<Floats> hit = hit_of(splat, e->approach, e->within, state.rays.transmittance);
      blend(splat, hit, pick_tags, state.rays.transmittance, state.sums);
      counted += __builtin_popcount(bits(hit.counts));
    }
    return counted;
  }

  SIMULI_FN void finish(State& state) const {
    state.sums.opacity = 1.f - state.rays.transmittance;
    for_each_bit(state.rays.real, [&](int lane) {
      store_sums(results, state.rays.index.raw[lane], lane_of(state.sums, lane));
    });
  }
};

template <bool kOrigins, bool kRayGradients>
struct BackwardPass {
  static constexpr bool kWithOrigins = kOrigins;
  static constexpr int kQueueLength = 24;
  struct State {
    RayVector rays;
    Sums<Floats> cotangent;
    Floats share_behind;
    Ray<Floats> gradient;
  };

  const Backward& backward;

  SIMULI_FN void start(State& state) const {
    state.cotangent = load_sums<Floats>(backward.cotangents, state.rays.index);
    state.share_behind =
        total_share(load_sums<Floats>(backward.results, state.rays.index), state.cotangent);
    if (kRayGradients) state.gradient = {};
  }

  SIMULI_FN void note(const Approach<Floats>& a, Approach<Floats>& kept) const { kept = a; }

  SIMULI_FN int64_t drain(const Encounter* e, const Encounter* end, State* states,
                          Workspace& workspace, Desk& desk) const {
    int64_t counted = 0;
    while (e < end) {
      const Pair* pair = e->pair;
      const Splat<Floats> splat = broadcast(*e->splat);
      const int64_t counted_before = counted;
      SplatGradient<Floats> tally = {};
      for (; e < end && e->pair == pair; ++e) {
        State& state = states[e->vector];
        const Hit<Floats> hit = hit_of(splat, e->approach, e->within, state.rays.transmittance);
        blend_backward(splat, state.rays.ray, e->approach, hit, state.cotangent,
                       state.rays.transmittance, state.share_behind, tally,
                       kRayGradients ? &state.gradient : nullptr);
        counted += __builtin_popcount(bits(hit.counts));
      }
      if (counted > counted_before) keep(*pair, tally, workspace, desk);
    }
    return counted;
  }

  SIMULI_FN void keep(const Pair& pair, SplatGradient<Floats>& tally, Workspace& workspace,
                      Desk& desk) const {
    PairGradient& gradient = *desk.gradients.add();
    static_assert(kSplatGradientSize == 17);
    gradient.tag = sum(tally.tag);
#pragma GCC unroll 4
    for (int i = 0; i < 16; i += kWidth) store(fields(gradient) + i, sum_each(fields(tally) + i));
    const PairGradient*& slot = workspace.chunks[pair.entry / kChunkRows].gradients[pair.number];
    if (several_batches && slot) {
      for (int i = 0; i < kSplatGradientSize; ++i) fields(gradient)[i] += fields(*slot)[i];
    }
    slot = &gradient;
  }

  SIMULI_FN void finish(State& state) const {
    if (!kRayGradients) return;
    for_each_bit(state.rays.real, [&](int lane) {
      store_ray(backward.rays, state.rays.index.raw[lane], lane_of(state.gradient, lane));
    });
  }

  bool several_batches;  // only then can a pair have a gradient already; looking misses the cache
};

}  // namespace simuli
