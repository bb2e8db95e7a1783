// What both passes over a tile share: its rays and results, copied to lie in the packets' order.
#pragma once

#include "cpu/binning.h"

namespace simuli {

// Up to kBatchPackets of a tile's packets. Their rays lie in many short runs in the frame.
class Batch {
 public:
  Batch(const Frame& frame, int32_t first, int32_t end)
      : first(first),
        packets(std::min(kBatchPackets, end - first)),
        frame_(frame),
        slots_(frame.tiling.slots + int64_t{first} * kPacketRays) {
    for (int32_t i = 0; i < packets * kPacketRays; i += kWidth) {
      const Ints slots = Lanes<Floats>::load(slots_ + i);
      const uint32_t real = bits(is_index<Floats>(slots, frame.ray_count));
      const uint32_t in_step = real & bits(equal(slots, run_from_each_fourth(slots)));
      for (int lane = 0; lane < kWidth; lane += 4) {
        kinds_[(i + lane) / 4] = (in_step >> lane & 15) == 15 ? kRun : real >> lane & 15;
      }
    }
  }

  const int32_t first, packets;
  int32_t vectors() const { return packets * kVectorsPerPacket; }

  // From an array of the frame, with kFloats for each ray. Padding gets `fill`.
  template <int kFloats>
  SIMULI_FN void read(const float* from, float* own, float fill = 0) const {
    for_each_four([&](int32_t i, int kind) {
      if (kind == kRun)
        return copy<4 * kFloats>(from + int64_t{kFloats} * slots_[i], own + kFloats * i);
      std::fill_n(own + kFloats * i, 4 * kFloats, fill);
      for_each_bit(kind, [&](int k) {
        copy<kFloats>(from + int64_t{kFloats} * slots_[i + k], own + kFloats * (i + k));
      });
    });
  }

  template <int kFloats>
  SIMULI_FN void write(const float* own, float* to) const {
    for_each_four([&](int32_t i, int kind) {
      if (kind == kRun)
        return copy<4 * kFloats>(own + kFloats * i, to + int64_t{kFloats} * slots_[i]);
      for_each_bit(kind, [&](int k) {
        copy<kFloats>(own + kFloats * (i + k), to + int64_t{kFloats} * slots_[i + k]);
      });
    });
  }

  // One for a ray, and zero for padding.
  SIMULI_FN Floats transmittance(int32_t vector) const {
    const Ints slots = Lanes<Floats>::load(slots_ + vector * kWidth);
    return select(is_index<Floats>(slots, frame_.ray_count), Floats(1.f), Floats(0.f));
  }

 private:
  static constexpr int kRun = 16;  // four rays that follow one another; else a bit for each ray

  template <int kCount>
  static SIMULI_FN void copy(const float* from, float* to) {
    std::memcpy(to, from, kCount * sizeof(float));
  }

  template <class Each>
  SIMULI_FN void for_each_four(Each each) const {
    for (int32_t i = 0; i < packets * kPacketRays; i += 4) each(i, kinds_[i / 4]);
  }

  const Frame& frame_;
  const int32_t* slots_;
  uint8_t kinds_[kBatchRays / 4];
};

SIMULI_FN void prefetch_far(const float* p) {
  __builtin_prefetch(p, 0, 2);
}  // not to the first cache

// Calls ask(ray) for every fourth of the first batch of the tile to the right, which mostly comes
// next. The processor cannot foresee where its runs are.
template <class Ask>
SIMULI_FN void prefetch_next(const Frame& frame, int32_t tile, Ask ask) {
  const Tiling& tiling = frame.tiling;
  if (tile + tiling.rows >= tiling.tiles()) return;
  const auto [first, end] = packets_of(tiling, tile + tiling.rows);
  const int32_t* slots = tiling.slots + int64_t{first} * kPacketRays;
  for (int32_t i = 0; i < std::min(end - first, kBatchPackets) * kPacketRays; i += 4) {
    ask(std::min<uint32_t>(slots[i], frame.ray_count - 1));
  }
}

SIMULI_FN Ints lanes_of(int32_t vector) { return Lanes<Floats>::iota() + vector * kWidth; }

struct BatchRays {
  float origins[3 * kBatchRays], directions[3 * kBatchRays], times[kBatchRays];

  SIMULI_FN void read(const Batch& batch, const Frame& frame, Bundle bundle, Ray<Floats>* rays) {
    if (bundle == Bundle::kScattered) batch.read<3>(frame.rays.origins, origins);
    batch.read<3>(frame.rays.directions, directions, 1), batch.read<1>(frame.rays.times, times);
    const RayArrays<const float> own = {origins, directions, times};
    for (int32_t v = 0; v < batch.vectors(); ++v) {
      rays[v] = load_ray<Floats>(own, frame.settings->spin, lanes_of(v), bundle);
    }
  }

  static SIMULI_FN void prefetch(const Frame& frame, int64_t ray) {
    prefetch_far(frame.rays.directions + 3 * ray), prefetch_far(frame.rays.times + ray);
  }

  SIMULI_FN void write(const Batch& batch, const Ray<Floats>* rays, const RayArrays<float>& to) {
    for (int32_t v = 0; v < batch.vectors(); ++v) {
      store_ray({origins, directions, times}, v * kWidth, rays[v]);
    }
    batch.write<3>(origins, to.origins), batch.write<3>(directions, to.directions);
    batch.write<1>(times, to.times);
  }
};

struct BatchSums {
  float features[3 * kBatchRays], tags[kBatchRays], ranges[kBatchRays];
  float opacities[kBatchRays], median_ranges[kBatchRays];

  template <class T>
  static SIMULI_FN void prefetch(const ResultArrays<T>& arrays, int64_t ray) {
    prefetch_far(arrays.features + 3 * ray), prefetch_far(arrays.tags + ray);
    prefetch_far(arrays.ranges + ray), prefetch_far(arrays.opacities + ray);
    prefetch_far(arrays.median_ranges + ray);
  }

  SIMULI_FN void read(const Batch& batch, const ResultArrays<const float>& from) {
    batch.read<3>(from.features, features), batch.read<1>(from.tags, tags);
    batch.read<1>(from.ranges, ranges), batch.read<1>(from.opacities, opacities);
    batch.read<1>(from.median_ranges, median_ranges);
  }

  SIMULI_FN Sums<Floats> of(int32_t vector) const {
    return load_sums<Floats>({features, tags, ranges, opacities, median_ranges}, lanes_of(vector));
  }

  SIMULI_FN void write(const Batch& batch, const Sums<Floats>* sums,
                       const ResultArrays<float>& to) {
    for (int32_t v = 0; v < batch.vectors(); ++v) {
      store_sums({features, tags, ranges, opacities, median_ranges}, v * kWidth, sums[v]);
    }
    batch.write<3>(features, to.features), batch.write<1>(tags, to.tags);
    batch.write<1>(ranges, to.ranges), batch.write<1>(opacities, to.opacities);
    batch.write<1>(median_ranges, to.median_ranges);
  }
};

}  // namespace simuli
