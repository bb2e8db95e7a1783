// The vector form of core/lanes.h, as wide as the instruction set that this file is built for.
#pragma once

#include <cstring>
#include <type_traits>

#include "core/lanes.h"

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace simuli {

#if defined(__AVX512F__)
constexpr int kWidth = 16;
#elif defined(__AVX2__)
constexpr int kWidth = 8;
#else
constexpr int kWidth = 4;
#endif

using RawFloats = float __attribute__((vector_size(4 * kWidth)));
using RawInts = int32_t __attribute__((vector_size(4 * kWidth)));
using RawUnsigned = uint32_t __attribute__((vector_size(4 * kWidth)));

struct Mask {
#if defined(__AVX512F__)
  __mmask16 raw;
#else
  RawInts raw;
#endif
  friend SIMULI_FN Mask operator&(Mask a, Mask b) { return {decltype(raw)(a.raw & b.raw)}; }
};

struct Ints {
  RawInts raw;
  Ints() = default;
  SIMULI_FN Ints(RawInts v) : raw(v) {}
  SIMULI_FN Ints(int32_t i) : raw(i - RawInts{}) {}
  friend SIMULI_FN Ints operator+(Ints a, Ints b) { return a.raw + b.raw; }
  friend SIMULI_FN Ints operator-(Ints a, Ints b) { return a.raw - b.raw; }
  friend SIMULI_FN Ints operator*(Ints a, Ints b) { return a.raw * b.raw; }
};

struct Floats {
  RawFloats raw;
  Floats() = default;
  SIMULI_FN Floats(RawFloats v) : raw(v) {}
  SIMULI_FN Floats(float x) : raw(x - RawFloats{}) {}
  friend SIMULI_FN Floats operator+(Floats a, Floats b) { return a.raw + b.raw; }
  friend SIMULI_FN Floats operator-(Floats a, Floats b) { return a.raw - b.raw; }
  friend SIMULI_FN Floats operator*(Floats a, Floats b) { return a.raw * b.raw; }
  SIMULI_FN Floats operator-() const { return -raw; }
  SIMULI_FN void operator+=(Floats b) { raw += b.raw; }
  SIMULI_FN void operator-=(Floats b) { raw -= b.raw; }
#if defined(__AVX512F__)
  friend SIMULI_FN Mask operator<(Floats a, Floats b) {
    return {_mm512_cmp_ps_mask(a.raw, b.raw, _CMP_LT_OQ)};
  }
  friend SIMULI_FN Mask operator<=(Floats a, Floats b) {
    return {_mm512_cmp_ps_mask(a.raw, b.raw, _CMP_LE_OQ)};
  }
#else
  friend SIMULI_FN Mask operator<(Floats a, Floats b) { return {a.raw < b.raw}; }
  friend SIMULI_FN Mask operator<=(Floats a, Floats b) { return {a.raw <= b.raw}; }
#endif
  friend SIMULI_FN Mask operator>(Floats a, Floats b) { return b < a; }
  friend SIMULI_FN Mask operator>=(Floats a, Floats b) { return b <= a; }
};

template <>
struct Lanes<Floats> {
  using Mask = simuli::Mask;
  using Ints = simuli::Ints;
  static constexpr int kCount = kWidth;
  static SIMULI_FN Floats load(const float* p) {
    RawFloats v;
    std::memcpy(&v, p, sizeof v);
    return v;
  }
  static SIMULI_FN Ints load(const int32_t* p) {
    RawInts v;
    std::memcpy(&v, p, sizeof v);
    return v;
  }
  static SIMULI_FN Ints iota() {
    static constexpr int32_t kLanes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(kLanes);
  }
};

SIMULI_FN void store(float* p, Floats x) { std::memcpy(p, &x.raw, sizeof x); }
SIMULI_FN void store(int32_t* p, Ints x) { std::memcpy(p, &x.raw, sizeof x); }
SIMULI_FN Ints truncated(Floats x) { return __builtin_convertvector(x.raw, RawInts); }
SIMULI_FN Floats as_float(Ints i) { return __builtin_convertvector(i.raw, RawFloats); }
SIMULI_FN Floats float_with_bits(Ints i) { return RawFloats(i.raw); }
SIMULI_FN Floats magnitude(Floats x) { return RawFloats(RawInts(x.raw) & 0x7fffffff); }
SIMULI_FN int32_t first(Ints i) { return i.raw[0]; }
SIMULI_FN float first(Floats x) { return x.raw[0]; }

// Per instruction set: `bits` has a bit for each lane, `only` zeroes the other lanes, `rough_*`
// need one Newton step, and `quick_quotient` is good to 1e-4.
#if defined(__AVX512F__)
SIMULI_FN uint32_t bits(Mask m) { return m.raw; }
SIMULI_FN Mask equal(Ints a, Ints b) {
  return {_mm512_cmpeq_epi32_mask(__m512i(a.raw), __m512i(b.raw))};
}
SIMULI_FN Floats select(Mask m, Floats a, Floats b) {
  return RawFloats(_mm512_mask_blend_ps(m.raw, b.raw, a.raw));
}
SIMULI_FN Floats gather(const float* p, Ints i) {
  return RawFloats(_mm512_mask_i32gather_ps(RawFloats{}, 0xffff, __m512i(i.raw), p, 4));
}
SIMULI_FN Floats lesser(Floats a, Floats b) { return RawFloats(_mm512_min_ps(a.raw, b.raw)); }
SIMULI_FN Floats greater(Floats a, Floats b) { return RawFloats(_mm512_max_ps(a.raw, b.raw)); }
SIMULI_FN Floats root(Floats x) { return RawFloats(_mm512_sqrt_ps(x.raw)); }
SIMULI_FN Floats rough_inverse(Floats x) { return RawFloats(_mm512_rcp14_ps(x.raw)); }
SIMULI_FN Floats rough_inverse_root(Floats x) { return RawFloats(_mm512_rsqrt14_ps(x.raw)); }
SIMULI_FN Floats nearest(Floats x) { return RawFloats(_mm512_roundscale_ps(x.raw, 8)); }
SIMULI_FN Floats times_power_of_two(Floats x, Floats whole) {
  return RawFloats(_mm512_scalef_ps(x.raw, whole.raw));
}
SIMULI_FN Floats inverse(Floats x) {
  const Floats y = rough_inverse(x);
  return y + y * (1.f - x * y);
}
SIMULI_FN Floats quick_quotient(Floats a, Floats b) { return a * rough_inverse(b); }
SIMULI_FN Floats only(Mask m, Floats x) { return RawFloats(_mm512_maskz_mov_ps(m.raw, x.raw)); }
SIMULI_FN Floats inverse_root(Floats x) {
  const Floats y = rough_inverse_root(x);
  return y + 0.5f * y * (1.f - x * y * y);
}
#else
SIMULI_FN Mask equal(Ints a, Ints b) { return {a.raw == b.raw}; }
#if defined(__AVX2__)
SIMULI_FN uint32_t bits(Mask m) { return _mm256_movemask_ps(RawFloats(m.raw)); }
SIMULI_FN Floats select(Mask m, Floats a, Floats b) {
  return RawFloats(_mm256_blendv_ps(b.raw, a.raw, RawFloats(m.raw)));
}
SIMULI_FN Floats lesser(Floats a, Floats b) { return RawFloats(_mm256_min_ps(a.raw, b.raw)); }
SIMULI_FN Floats greater(Floats a, Floats b) { return RawFloats(_mm256_max_ps(a.raw, b.raw)); }
SIMULI_FN Floats root(Floats x) { return RawFloats(_mm256_sqrt_ps(x.raw)); }
SIMULI_FN Floats nearest(Floats x) { return RawFloats(_mm256_round_ps(x.raw, 8)); }
#elif defined(__aarch64__)
SIMULI_FN uint32_t bits(Mask m) { return vaddvq_u32(uint32x4_t(m.raw & RawInts{1, 2, 4, 8})); }
SIMULI_FN Floats select(Mask m, Floats a, Floats b) {
  return RawFloats(vbslq_f32(uint32x4_t(m.raw), float32x4_t(a.raw), float32x4_t(b.raw)));
}
// These two pass over a NaN, where NEON's plain ones would give it.
SIMULI_FN Floats lesser(Floats a, Floats b) {
  return RawFloats(vminnmq_f32(float32x4_t(a.raw), float32x4_t(b.raw)));
}
SIMULI_FN Floats greater(Floats a, Floats b) {
  return RawFloats(vmaxnmq_f32(float32x4_t(a.raw), float32x4_t(b.raw)));
}
SIMULI_FN Floats root(Floats x) { return RawFloats(vsqrtq_f32(float32x4_t(x.raw))); }
SIMULI_FN Floats nearest(Floats x) { return RawFloats(vrndnq_f32(float32x4_t(x.raw))); }
#else
SIMULI_FN uint32_t bits(Mask m) {
  const RawInts b = m.raw & RawInts{1, 2, 4, 8};
  return b[0] | b[1] | b[2] | b[3];
}
SIMULI_FN Floats select(Mask m, Floats a, Floats b) {
  return RawFloats((m.raw & RawInts(a.raw)) | (~m.raw & RawInts(b.raw)));
}
SIMULI_FN Floats lesser(Floats a, Floats b) { return select(a < b, a, b); }
SIMULI_FN Floats greater(Floats a, Floats b) { return select(a > b, a, b); }
SIMULI_FN Floats root(Floats x) {
  return RawFloats{sqrtf(x.raw[0]), sqrtf(x.raw[1]), sqrtf(x.raw[2]), sqrtf(x.raw[3])};
}
SIMULI_FN Floats nearest(Floats x) { return (x + 12582912.f) - 12582912.f; }
#endif
// Lane by lane, which is faster than AVX2's own instruction.
SIMULI_FN Floats gather(const float* p, Ints i) {
  const auto at = [&](int lane) { return p[i.raw[lane]]; };
#if defined(__AVX2__)
  return RawFloats{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
#else
  return RawFloats{at(0), at(1), at(2), at(3)};
#endif
}
SIMULI_FN Floats inverse(Floats x) { return 1.f / x.raw; }
SIMULI_FN Floats quick_quotient(Floats a, Floats b) { return a.raw / b.raw; }
SIMULI_FN Floats only(Mask m, Floats x) { return RawFloats(m.raw & RawInts(x.raw)); }
SIMULI_FN Floats inverse_root(Floats x) { return inverse(root(x)); }
SIMULI_FN Floats times_power_of_two(Floats x, Floats whole) {
  return x * RawFloats((truncated(greater(whole, -126.f)).raw + 127) << 23);
}
#endif

constexpr uint32_t kAllLanes = (1u << kWidth) - 1;

#if defined(__aarch64__)
// NEON has no instruction for `bits`. Narrowing the lanes to one word is quicker than adding them.
SIMULI_FN uint64_t narrowed(Mask m) {
  return vget_lane_u64(vreinterpret_u64_u16(vmovn_u32(uint32x4_t(m.raw))), 0);
}
SIMULI_FN bool any(Mask m) { return narrowed(m) != 0; }
SIMULI_FN bool all(Mask m) { return narrowed(m) == ~uint64_t{0}; }
#else
SIMULI_FN bool any(Mask m) { return bits(m) != 0; }
SIMULI_FN bool all(Mask m) { return bits(m) == kAllLanes; }
#endif
SIMULI_FN bool all_equal(Ints i) { return all(equal(i, first(i))); }
SIMULI_FN bool is_run(Ints i) { return all(equal(i, Lanes<Floats>::iota() + first(i))); }
SIMULI_FN Ints gather(const int32_t* p, Ints i) {
  return RawInts(gather(reinterpret_cast<const float*>(p), i).raw);
}
SIMULI_FN Ints select(Mask m, Ints a, Ints b) {
  return RawInts(select(m, Floats(RawFloats(a.raw)), Floats(RawFloats(b.raw))).raw);
}

// A bit for each lane: its own at this place.
SIMULI_FN uint32_t bits_at(Ints i, int place) {
  const Ints bit = int32_t(1u << place);
  return bits(equal(i.raw & bit.raw, bit));
}

// In each lane, the bits from `first` to `last`, which are under 32.
SIMULI_FN Ints bits_between(Ints first, Ints last) {
  const RawUnsigned ones = ~RawUnsigned{};
  return RawInts(ones << RawUnsigned(first.raw) & ones >> RawUnsigned(31 - last.raw));
}

// Good to 3e-7 of the value, for x below 128.
SIMULI_FN Floats power_of_two(Floats x) {
  const Floats whole = nearest(x), f = x - whole;
  const Floats tail = 0.24022120f + f * (0.05550713f + f * (0.00967554f + f * 0.00132765f));
  return times_power_of_two(1.f + f * (0.69314697f + f * tail), whole);
}

// exp(-square / 2), good to 1.2e-6 of the value from 0 to 9: a polynomial for its fourth root.
SIMULI_FN Floats bell(Floats square) {
  const Floats s = square, tail = 1.00140169e-5f + s * (-2.27955951e-7f + s * 3.00362202e-9f);
  Floats y = 1.f + s * (-0.124999613f + s * (7.81175448e-3f + s * (-3.25021596e-4f + s * tail)));
  y = y * y;
  return y * y;
}

// For positive, normal x.
SIMULI_FN Floats logarithm(Floats x) {
  const RawInts raw = RawInts(x.raw) & 0x7fffffff;
  const RawInts exponent = (raw - 0x3f3504f3) >> 23;  // leaves a mantissa between 0.707 and 1.414
  const Floats mantissa = RawFloats(raw - exponent * (1 << 23));
  const Floats t = (mantissa - 1.f) * inverse(mantissa + 1.f), s = t * t;
  return as_float(exponent) * 0.69314718f +
         t * (2.f + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7))));
}

// Where it can, without reading the memory into the cache first.
inline void stream_zeros(float* p, int64_t count) {
  float* const end = p + count;
#if defined(__SSE2__)
  for (; p < end && reinterpret_cast<uintptr_t>(p) % 16 != 0; ++p) *p = 0;
  for (; end - p >= 4; p += 4) _mm_stream_ps(p, _mm_setzero_ps());
  _mm_sfence();
#endif
  for (; p < end; ++p) *p = 0;
}

// The lowest `count` lanes, as bits.
SIMULI_FN uint32_t first_lanes(int64_t count) {
  return count >= kWidth ? kAllLanes : (1u << count) - 1;
}

template <class Visit>
SIMULI_FN void for_each_bit(uint64_t set, Visit visit) {
  for (; set; set &= set - 1) visit(__builtin_ctzll(set));
}

// Compiles `visit` once for each value, so that its loops need not ask.
template <class Visit>
SIMULI_FN void with_constant(bool value, Visit visit) {
  value ? visit(std::true_type()) : visit(std::false_type());
}

}  // namespace simuli
