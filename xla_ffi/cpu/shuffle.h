// Moving data between records (a struct of floats) and lanes (the same struct of vectors).
#pragma once

#include <utility>

#include "core/linear.h"
#include "cpu/simd.h"

namespace simuli {

// Lane i of the result is lane Pick::at(i) of a followed by b.
template <class Pick, int... kLane>
SIMULI_FN Floats shuffle(Floats a, Floats b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a.raw, b.raw, Pick::at(kLane)...);
#else
  return __builtin_shuffle(a.raw, b.raw, RawInts{Pick::at(kLane)...});
#endif
}

template <class Pick>
SIMULI_FN Floats shuffle(Floats a, Floats b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, kWidth>());
}

// Of every two runs of kRun lanes, the first (or second) of a, then that of b.
template <int kRun, int kSecond>
struct Runs {
  static constexpr int at(int i) { return (i & kRun ? kWidth + i - kRun : i) + kSecond * kRun; }
};

template <int kRun = kWidth / 2>
SIMULI_FN void transpose(Floats* rows) {
  if constexpr (kRun > 0) {
#pragma GCC unroll 16
    for (int i = 0; i < kWidth; ++i) {
      if (i & kRun) continue;
      const Floats a = rows[i], b = rows[i + kRun];
      rows[i] = shuffle<Runs<kRun, 0>>(a, b);
      rows[i + kRun] = shuffle<Runs<kRun, 1>>(a, b);
    }
    transpose<kRun / 2>(rows);
  }
}

// Lane i of the result is the sum over rows[i]. Uses `rows` as scratch.
template <int kRun = kWidth / 2>
SIMULI_FN Floats sum_each(Floats* rows) {
  if constexpr (kRun == 0) {
    return rows[0];
  } else {
#pragma GCC unroll 16
    for (int i = 0; i < kRun; ++i) {
      const Floats a = rows[i], b = rows[i + kRun];
      rows[i] = shuffle<Runs<kRun, 0>>(a, b) + shuffle<Runs<kRun, 1>>(a, b);
    }
    return sum_each<kRun / 2>(rows);
  }
}

template <int kRun = kWidth / 2>
SIMULI_FN float sum(Floats x) {
  if constexpr (kRun == 0) {
    return x.raw[0];
  } else {
    return sum<kRun / 2>(x + shuffle<Runs<kRun, 1>>(x, x));
  }
}

template <int kRun = kWidth / 2>
SIMULI_FN float least(Floats x) {
  if constexpr (kRun == 0) {
    return x.raw[0];
  } else {
    return least<kRun / 2>(lesser(x, shuffle<Runs<kRun, 1>>(x, x)));
  }
}

struct Fourths {
  static constexpr int at(int i) { return i & ~3; }
};

// What the lanes would hold if every four of them counted up from their first.
SIMULI_FN Ints run_from_each_fourth(Ints i) {
  const Floats firsts = shuffle<Fourths>(RawFloats(i.raw), RawFloats(i.raw));
  return RawInts(RawUnsigned(firsts.raw) + RawUnsigned(Lanes<Floats>::iota().raw & 3));
}

#if defined(__aarch64__)
// NEON parts and weaves triples as it loads and stores them.
SIMULI_FN Vec3<Floats> parted(float32x4x3_t v) {
  return {RawFloats(v.val[0]), RawFloats(v.val[1]), RawFloats(v.val[2])};
}

SIMULI_FN Vec3<Floats> load_triples(const float* p) { return parted(vld3q_f32(p)); }

template <>
SIMULI_FN void store_triples<Floats>(float* p, const Vec3<Floats>& v) {
  vst3q_f32(p, (float32x4x3_t{{float32x4_t(v.x.raw), float32x4_t(v.y.raw), float32x4_t(v.z.raw)}}));
}
#else
// Every third float, from the first two vectors and then from the last.
template <int kStart>
struct Thirds {
  static constexpr int at(int i) { return 3 * i + kStart < 2 * kWidth ? 3 * i + kStart : 0; }
};
template <int kStart>
struct LastThirds {
  static constexpr int at(int i) {
    return 3 * i + kStart < 2 * kWidth ? i : 3 * i + kStart - kWidth;
  }
};

// kWidth triples that follow one another.
SIMULI_FN Vec3<Floats> load_triples(const float* p) {
  const auto load = [p](int i) { return Lanes<Floats>::load(p + i * kWidth); };
  const Floats a = load(0), b = load(1), c = load(2);
  return {shuffle<LastThirds<0>>(shuffle<Thirds<0>>(a, b), c),
          shuffle<LastThirds<1>>(shuffle<Thirds<1>>(a, b), c),
          shuffle<LastThirds<2>>(shuffle<Thirds<2>>(a, b), c)};
}

// The kPart-th vector of triples: its x and y from two vectors, and then its z from a third.
template <int kPart>
struct Woven {
  static constexpr int at(int i) {
    return (kPart * kWidth + i) / 3 + ((kPart * kWidth + i) % 3 == 1) * kWidth;
  }
};
template <int kPart>
struct LastWoven {
  static constexpr int at(int i) {
    return (kPart * kWidth + i) % 3 == 2 ? (kPart * kWidth + i) / 3 + kWidth : i;
  }
};

template <>
SIMULI_FN void store_triples<Floats>(float* p, const Vec3<Floats>& v) {
  store(p, shuffle<LastWoven<0>>(shuffle<Woven<0>>(v.x, v.y), v.z));
  store(p + kWidth, shuffle<LastWoven<1>>(shuffle<Woven<1>>(v.x, v.y), v.z));
  store(p + 2 * kWidth, shuffle<LastWoven<2>>(shuffle<Woven<2>>(v.x, v.y), v.z));
}
#endif

#if defined(__AVX2__) && !defined(__AVX512F__)
// `a` holds the triples of lanes 0 and 4, each with a spare float; `b` those of 1 and 5; and so on.
SIMULI_FN Vec3<Floats> untangled(__m256 a, __m256 b, __m256 c, __m256 d) {
  const __m256 low = _mm256_unpacklo_ps(a, b), more_low = _mm256_unpacklo_ps(c, d);
  return {RawFloats(_mm256_shuffle_ps(low, more_low, 0x44)),
          RawFloats(_mm256_shuffle_ps(low, more_low, 0xee)),
          RawFloats(_mm256_shuffle_ps(_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d), 0x44))};
}
#endif

// Rows in view mostly follow one another, and loads are much faster than gathers.
template <>
SIMULI_FN Vec3<Floats> gather3<Floats, Ints>(const float* p, Ints row) {
  if (is_run(row)) return load_triples(p + 3 * int64_t{first(row)});
  const Ints at = row * 3;
#if defined(__AVX2__) && !defined(__AVX512F__)
  // Whole triples, then a transposition: a third of the loads.
  const auto two = [&](int lane) {
    const __m128i three = _mm_setr_epi32(-1, -1, -1, 0);
    return _mm256_setr_m128(_mm_maskload_ps(p + at.raw[lane], three),
                            _mm_maskload_ps(p + at.raw[lane + 4], three));
  };
  return untangled(two(0), two(1), two(2), two(3));
#elif defined(__aarch64__)
  float32x4x3_t v = vld3q_dup_f32(p + at.raw[0]);
  v = vld3q_lane_f32(p + at.raw[1], v, 1), v = vld3q_lane_f32(p + at.raw[2], v, 2);
  return parted(vld3q_lane_f32(p + at.raw[3], v, 3));
#else
  return {gather(p, at), gather(p + 1, at), gather(p + 2, at)};
#endif
}

#if defined(__AVX2__) && !defined(__AVX512F__)
// Two overlapping loads of four cover a lane's six floats. They are blended before the
// transposition.
template <>
SIMULI_FN Vec3<Floats> gather_between<Floats, Ints>(const float* p, Ints row, Floats share) {
  const Ints at = row + row + row;
  const auto two = [&](int lane, __m256 own_share) {
    const float *low = p + at.raw[lane], *high = p + at.raw[lane + 4];
    const __m256 from = _mm256_loadu2_m128(high, low);
    const __m256 to = _mm256_permute_ps(_mm256_loadu2_m128(high + 2, low + 2), 0x39);
    return from + (to - from) * own_share;
  };
  const __m256 s = share.raw;
  return untangled(two(0, _mm256_permute_ps(s, 0)), two(1, _mm256_permute_ps(s, 0x55)),
                   two(2, _mm256_permute_ps(s, 0xaa)), two(3, _mm256_permute_ps(s, 0xff)));
}
#endif

// Within each four lanes: the first or second half of a and of b, in runs of kRun from each in
// turn.
template <int kRun, int kSecond>
struct Zipped {
  static constexpr int at(int i) {
    return (i & ~3) + 2 * kSecond + (kRun == 1 ? i >> 1 & 1 : i & 1) + (i & kRun ? kWidth : 0);
  }
};

// Four floats from place(lane) for each lane: whole loads and a transposition, for a gather.
template <class Place>
SIMULI_FN void gather_fours(Place place, Floats* four) {
  const auto joined = [&](int lane) -> Floats {
#if defined(__AVX2__)
    const auto two = [&](int i) { return _mm256_loadu2_m128(place(i + 4), place(i)); };
#endif
#if defined(__AVX512F__)
    return RawFloats(_mm512_insertf32x8(_mm512_castps256_ps512(two(lane)), two(lane + 8), 1));
#elif defined(__AVX2__)
    return RawFloats(two(lane));
#else
    return Lanes<Floats>::load(place(lane));
#endif
  };
  const Floats a = joined(0), b = joined(1), c = joined(2), d = joined(3);
  const Floats low = shuffle<Zipped<1, 0>>(a, b), more_low = shuffle<Zipped<1, 0>>(c, d);
  const Floats high = shuffle<Zipped<1, 1>>(a, b), more_high = shuffle<Zipped<1, 1>>(c, d);
  four[0] = shuffle<Zipped<2, 0>>(low, more_low), four[1] = shuffle<Zipped<2, 1>>(low, more_low);
  four[2] = shuffle<Zipped<2, 0>>(high, more_high),
  four[3] = shuffle<Zipped<2, 1>>(high, more_high);
}

template <int kOdd>
struct Halves {
  static constexpr int at(int i) { return 2 * i + kOdd; }
};

template <>
SIMULI_FN Quaternion<Floats> gather4<Floats, Ints>(const float* p, Ints row) {
  if (!is_run(row)) {
    Floats four[4];
    gather_fours([&](int lane) { return p + int64_t{4} * row.raw[lane]; }, four);
    return {four[0], {four[1], four[2], four[3]}};
  }
  const auto load = [&](int i) {
    return Lanes<Floats>::load(p + 4 * int64_t{first(row)} + i * kWidth);
  };
  const Floats a = load(0), b = load(1), c = load(2), d = load(3);
  const Floats wy = shuffle<Halves<0>>(a, b), more_wy = shuffle<Halves<0>>(c, d);
  const Floats xz = shuffle<Halves<1>>(a, b), more_xz = shuffle<Halves<1>>(c, d);
  return {shuffle<Halves<0>>(wy, more_wy),
          {shuffle<Halves<0>>(xz, more_xz), shuffle<Halves<1>>(wy, more_wy),
           shuffle<Halves<1>>(xz, more_xz)}};
}

template <>
SIMULI_FN Floats gather1<Floats, Ints>(const float* p, Ints row) {
  return is_run(row) ? Lanes<Floats>::load(p + first(row)) : gather(p, row);
}

// The structs of core/ hold nothing but their lane type, so each is also an array of it.
template <class F, template <class> class Record>
SIMULI_FN F* fields(Record<F>& record) {
  return reinterpret_cast<F*>(&record);
}

template <class F, template <class> class Record>
SIMULI_FN const F* fields(const Record<F>& record) {
  return reinterpret_cast<const F*>(&record);
}

template <template <class> class Record>
constexpr int kFieldCount = sizeof(Record<float>) / sizeof(float);

template <template <class> class Record>
SIMULI_FN Record<Floats> broadcast(const Record<float>& record) {
  Record<Floats> wide;
#pragma GCC unroll 32
  for (int i = 0; i < kFieldCount<Record>; ++i) fields(wide)[i] = fields(record)[i];
  return wide;
}

// `= {}` would call memset, or use a string instruction that is slow to start.
template <template <class> class Record>
SIMULI_FN void clear(Record<Floats>& record) {
#pragma GCC unroll 32
  for (int i = 0; i < kFieldCount<Record>; ++i) fields(record)[i] = 0.f;
}

template <template <class> class Record>
SIMULI_FN Record<float> lane_of(const Record<Floats>& wide, int lane) {
  Record<float> record;
  for (int i = 0; i < kFieldCount<Record>; ++i) fields(record)[i] = fields(wide)[i].raw[lane];
  return record;
}

// The first kFields of records[index(lane)] for each lane. The other fields are not set.
template <int kFields, template <class> class Record, class Index>
SIMULI_FN Record<Floats> gather_records(const Record<float>* records, Index index) {
  static_assert(kFields % 4 == 0 && kFields <= kFieldCount<Record>);
  Record<Floats> wide;
#pragma GCC unroll 8
  for (int i = 0; i < kFields; i += 4) {
    gather_fours([&](int lane) { return fields(records[index(lane)]) + i; }, fields(wide) + i);
  }
  return wide;
}

// Writes all kWidth lanes. The record must be a whole number of vectors long.
template <template <class> class Record>
SIMULI_FN void store_records(Record<float>* records, const Record<Floats>& wide) {
  static_assert(kFieldCount<Record> % kWidth == 0);
  for (int start = 0; start < kFieldCount<Record>; start += kWidth) {
    Floats rows[kWidth];
#pragma GCC unroll 16
    for (int i = 0; i < kWidth; ++i) rows[i] = fields(wide)[start + i];
    transpose(rows);
#pragma GCC unroll 16
    for (int lane = 0; lane < kWidth; ++lane) store(fields(records[lane]) + start, rows[lane]);
  }
}

}  // namespace simuli
