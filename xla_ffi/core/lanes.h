// The lane type that all mathematics is written over, in its one-lane form.
//
// A template over `F` takes `float` in a CUDA thread and `Floats` (cpu/simd.h) on a CPU. Both offer
// the functions below; a comparison gives a mask, and `select` stands in for a branch.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#ifdef __CUDACC__
#define SIMULI_FN __device__ __forceinline__
#else
#define SIMULI_FN inline __attribute__((always_inline))
#endif

namespace simuli {

constexpr float kPi = 3.14159265358979f;
constexpr float kLog2e = 1.44269504088896f;

template <class F>
struct Lanes;

template <>
struct Lanes<float> {
  using Mask = bool;
  using Ints = int32_t;
  static constexpr int kCount = 1;
  static SIMULI_FN float load(const float* p) { return *p; }
  static SIMULI_FN int32_t load(const int32_t* p) { return *p; }
  static SIMULI_FN int32_t iota() { return 0; }
};

template <class F>
using MaskOf = typename Lanes<F>::Mask;
template <class F>
using IntsOf = typename Lanes<F>::Ints;

SIMULI_FN void store(float* p, float x) { *p = x; }
SIMULI_FN float gather(const float* p, int32_t i) { return p[i]; }
SIMULI_FN int32_t gather(const int32_t* p, int32_t i) { return p[i]; }
SIMULI_FN float select(bool m, float a, float b) { return m ? a : b; }
SIMULI_FN int32_t select(bool m, int32_t a, int32_t b) { return m ? a : b; }
SIMULI_FN bool any(bool m) { return m; }
SIMULI_FN bool all(bool m) { return m; }
SIMULI_FN bool all_equal(int32_t) { return true; }
SIMULI_FN float least(float x) { return x; }  // of the lanes
SIMULI_FN int32_t first(int32_t i) { return i; }
SIMULI_FN float first(float x) { return x; }
// Like the x86 instructions, these give `b` when `a` is NaN, so clamping makes any value safe.
SIMULI_FN float lesser(float a, float b) { return a < b ? a : b; }
SIMULI_FN float greater(float a, float b) { return a > b ? a : b; }
SIMULI_FN float magnitude(float x) { return fabsf(x); }
SIMULI_FN float root(float x) { return sqrtf(x); }
SIMULI_FN float inverse(float x) { return 1.f / x; }
SIMULI_FN float inverse_root(float x) { return 1.f / sqrtf(x); }
SIMULI_FN float nearest(float x) { return rintf(x); }
SIMULI_FN float power_of_two(float x) { return exp2f(x); }
SIMULI_FN float bell(float square) { return exp2f(square * (-0.5f * kLog2e)); }  // from 0 to 9
SIMULI_FN float logarithm(float x) { return logf(x); }
SIMULI_FN int32_t truncated(float x) { return static_cast<int32_t>(x); }
SIMULI_FN float as_float(int32_t i) { return static_cast<float>(i); }
SIMULI_FN float float_with_bits(int32_t i) {
  float x;
  memcpy(&x, &i, sizeof x);
  return x;
}

template <class F>
SIMULI_FN F clamp(F x, float low, float high) {
  return lesser(greater(x, F(low)), F(high));
}

template <class F>
SIMULI_FN F exponential(F x) {
  return power_of_two(clamp(x, -80.f, 80.f) * kLog2e);
}

// Up to 6.2% too high, and at most 1e-5 too low, for x within ±80. A float's bits are nearly its
// logarithm.
template <class F>
SIMULI_FN F rough_exponential(F x) {
  return float_with_bits(truncated(x * (kLog2e * 0x1p23f) + 127 * 0x1p23f));
}

// The cell of `count` that holds x, or the nearest one.
template <class F>
SIMULI_FN IntsOf<F> cell_of(F x, int32_t count) {
  return truncated(clamp(x, 0.f, static_cast<float>(count - 1)));
}

// atan2, good to 1e-6 rad: reduced to a sixteenth of a turn, then an odd polynomial.
template <class F>
SIMULI_FN F angle_of(F y, F x) {
  const F ax = magnitude(x), ay = magnitude(y);
  const F low = lesser(ax, ay), high = greater(greater(ax, ay), F(1e-30f));
  const auto past_eighth = low > high * 0.41421356f;
  const F t = select(past_eighth, low - high, low) * inverse(select(past_eighth, low + high, high));
  const F s = t * t;
  F angle = t + t * s * (-0.33333333f + s * (0.2f + s * (-0.1424f + s * (0.1040f - s * 0.0540f))));
  angle = select(past_eighth, angle + kPi / 4, angle);
  angle = select(ay > ax, kPi / 2 - angle, angle);
  angle = select(x < 0.f, kPi - angle, angle);
  return select(y < 0.f, -angle, angle);
}

}  // namespace simuli
