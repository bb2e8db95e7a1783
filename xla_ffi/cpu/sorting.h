// Stage 2 on a CPU: sort a tile's Gaussians by depth.
//
// A bitonic network does it, as lists are short and it has no branch or address that must wait for
// the data. A key is a float whose bits are a depth, coarsened to fit, and a place in the list.
#pragma once

#include <algorithm>
#include <cstddef>

#include "cpu/shuffle.h"
#include "cpu/workspace.h"

namespace simuli {

template <int kBits>
struct Partners {
  static constexpr int at(int i) { return i ^ kBits; }
};

// From the second vector where a lane's number has this bit.
template <int kBit>
struct SecondWhere {
  static constexpr int at(int i) { return i & kBit ? kWidth + i : i; }
};

// Puts each lane in order with the one whose number differs by these bits, of which kTop is
// highest.
template <int kTop, int kBits = kTop>
SIMULI_FN Floats exchanged(Floats x) {
  const Floats other = shuffle<Partners<kBits>>(x, x);
  return shuffle<SecondWhere<kTop>>(lesser(x, other), greater(x, other));
}

// The steps of a merge that stay within a vector.
template <int kApart = kWidth / 2>
SIMULI_FN Floats merged_lanes(Floats x) {
  if constexpr (kApart == 0) {
    return x;
  } else {
    return merged_lanes<kApart / 2>(exchanged<kApart>(x));
  }
}

template <int kRun = kWidth>
SIMULI_FN Floats sorted_lanes(Floats x) {
  if constexpr (kRun == 1) {
    return x;
  } else {
    return merged_lanes<kRun / 4>(exchanged<kRun / 2, kRun - 1>(sorted_lanes<kRun / 2>(x)));
  }
}

// Each merge starts by mirroring, so the lesser key always goes first, and any count will do.
inline void sort_vectors(Floats* keys, size_t count) {
  const auto mirrored = [](Floats x) { return shuffle<Partners<kWidth - 1>>(x, x); };
  // Calls visit(i) for each vector whose number has this bit.
  const auto for_each_with = [count](size_t bit, auto visit) {
    for (size_t i = bit; i < count; i = (i + 1) | bit) visit(i);
  };
  for (size_t i = 0; i < count; ++i) keys[i] = sorted_lanes(keys[i]);
  for (size_t half = 1; half < count; half *= 2) {
    for_each_with(half, [&](size_t i) {
      Floats& first = keys[i ^ (2 * half - 1)];
      const Floats a = first, b = mirrored(keys[i]);
      first = lesser(a, b), keys[i] = mirrored(greater(a, b));
    });
    for (size_t apart = half / 2; apart > 0; apart /= 2) {
      for_each_with(apart, [&](size_t i) {
        const Floats a = keys[i - apart], b = keys[i];
        keys[i - apart] = lesser(a, b), keys[i] = greater(a, b);
      });
    }
    for (size_t i = 0; i < count; ++i) keys[i] = merged_lanes(keys[i]);
  }
}

inline void sort_tile(const Workspace& workspace, int32_t tile, Desk& desk) {
  Pair* const sorted = workspace.sorted_tiles[tile].pairs;
  const size_t count = workspace.sorted_tiles[tile].count, vectors = (count + kWidth - 1) / kWidth;
  if (count == 0) return;
  // Whole vectors are read, so the last pair is repeated.
  Pair *const unsorted = desk.unsorted.reserve(count + kWidth), *next = unsorted;
  for (const Desk& source : workspace.desks) {
    next = std::copy(source.tiles[tile].begin(), source.tiles[tile].end(), next);
  }
  std::fill_n(next, kWidth, next[-1]);
  uint32_t* const keys = desk.keys.reserve(vectors * kWidth);
  Floats* const wide = reinterpret_cast<Floats*>(keys);
  uint32_t low = UINT32_MAX, high = 0;
  static_assert(sizeof(Pair) == 3 * sizeof(float) && offsetof(Pair, depth) == 0);
  for (size_t i = 0; i < vectors; ++i) {
    wide[i] = load_triples(reinterpret_cast<const float*>(unsorted + i * kWidth)).x;
  }
  for (size_t i = 0; i < vectors * kWidth; ++i)
    low = std::min(low, keys[i]), high = std::max(high, keys[i]);

  // Keys run from the float 2^-63 to 2^65. Buffers allow under 2^30 rows, so a place always fits.
  constexpr uint32_t kFirstKey = 1u << 29, kPadding = 0x7f000000;
  const auto bits_of = [](uint32_t x) { return 32 - __builtin_clz(x | 1); };
  const int place_bits = bits_of(count - 1);
  const int shift = std::clamp(bits_of(high - low) + place_bits - 30, 0, 31);
  for (size_t i = 0; i < vectors * kWidth; ++i) {
    const uint32_t key = ((keys[i] - low) >> shift << place_bits) + uint32_t(i) + kFirstKey;
    keys[i] = uint32_t(i) < uint32_t(count) ? key : kPadding;
  }
  sort_vectors(wide, vectors);
  const uint32_t places = (1u << place_bits) - 1;
  for (size_t i = 0; i < count; ++i) sorted[i] = unsorted[(keys[i] - kFirstKey) & places];

  const auto ties = [&](size_t i) {
    return ((keys[i] - kFirstKey) ^ (keys[i - 1] - kFirstKey)) <= places;
  };
  for (size_t end = 1; end < count; ++end) {
    if (!ties(end)) continue;
    const size_t first = end - 1;
    while (end < count && ties(end)) ++end;
    std::sort(sorted + first, sorted + end, [](const Pair& a, const Pair& b) {
      return (uint64_t{a.depth} << 32 | a.entry) < (uint64_t{b.depth} << 32 | b.entry);
    });
  }
}

}  // namespace simuli
