// What a warp does together. All 32 lanes must make each of these calls.
#pragma once

#include "cuda/launch.h"

#ifdef __CUDACC__
#define SIMULI_NOT_INLINED __noinline__
#else
#define SIMULI_NOT_INLINED
#endif

namespace simuli {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;

__device__ inline int64_t thread_index() {
  return int64_t{blockIdx.x} * kBlockThreads + threadIdx.x;
}

__device__ inline int lane_index() { return threadIdx.x % kWarp; }

__device__ inline unsigned lanes_where(bool holds) { return __ballot_sync(kWholeWarp, holds); }

__device__ inline float warp_sum(float x) {
  for (int apart = kWarp / 2; apart > 0; apart /= 2) x += __shfl_xor_sync(kWholeWarp, x, apart);
  return x;
}

// Each lane gives half of its sums to its partner, and takes the partner's other half.
template <int kKept>
__device__ __forceinline__ void fold(float (&sums)[16]) {
  const bool upper = lane_index() & (2 * kKept);
#pragma unroll
  for (int i = 0; i < kKept; ++i) {
    const float kept = upper ? sums[i + kKept] : sums[i], given = upper ? sums[i] : sums[i + kKept];
    sums[i] = kept + __shfl_xor_sync(kWholeWarp, given, 2 * kKept);
  }
}

// Adds the warp's sum of a record of floats to `total`, in one atomic instruction. Folding sums the
// first 16 floats in 16 shuffles, where one at a time would take 80.
template <class Record>
__device__ __forceinline__ void add_warp_sum(Record* total, const Record& mine) {
  constexpr int kFloats = sizeof(Record) / sizeof(float);
  static_assert(kFloats >= 16 && kFloats <= 32);
  const float* values = reinterpret_cast<const float*>(&mine);
  float sums[16];
#pragma unroll
  for (int i = 0; i < 16; ++i) sums[i] = values[i];
  fold<8>(sums), fold<4>(sums), fold<2>(sums), fold<1>(sums);
  // Even lanes now take the folded floats, and odd lanes the rest.
  float sum = sums[0] + __shfl_xor_sync(kWholeWarp, sums[0], 1);
  const int field = lane_index() / 2 + 16 * (lane_index() % 2);
#pragma unroll
  for (int i = 16; i < kFloats; ++i) {
    const float rest = warp_sum(values[i]);
    if (field == i) sum = rest;
  }
  if (field < kFloats) atomicAdd(reinterpret_cast<float*>(total) + field, sum);
}

// Calls visit(key, whether this lane has it) once for each key among the lanes that take part.
template <class Visit>
__device__ __forceinline__ void for_each_key(bool takes_part, int32_t key, Visit visit) {
  for (unsigned left = lanes_where(takes_part); left;) {
    const int32_t chosen = __shfl_sync(kWholeWarp, key, __ffs(left) - 1);
    const bool has_it = takes_part && key == chosen;
    visit(chosen, has_it);
    left &= ~lanes_where(has_it);
  }
}

}  // namespace simuli
