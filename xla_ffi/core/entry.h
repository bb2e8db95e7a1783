// What projection hands to compositing for each Gaussian in view: two cache lines.
#pragma once

#include "core/footprint.h"
#include "core/frustum.h"

namespace simuli {

template <class F>
struct alignas(64) Entry {
  Splat<F> splat;
  Footprint<F> footprint;
  F ellipsoid;  // negative where the footprint is trusted; else the back end's index of its bound
  F spare[6];
};
static_assert(sizeof(Entry<float>) == 128);

// The packets of a tile, made safe against a tiling that does not belong to these arrays.
struct PacketRange {
  int32_t first, end;
};

SIMULI_FN PacketRange packets_of(const Tiling& tiling, int32_t tile) {
  const int32_t* at = tiling.first_packet + tile + tile / tiling.rows;
  const int32_t first = at[0], end = at[1];
  return first >= 0 && first <= end && end <= tiling.packets ? PacketRange{first, end}
                                                             : PacketRange{0, 0};
}

template <class F>
SIMULI_FN MaskOf<F> is_index(IntsOf<F> i, int32_t count) {
  const IntsOf<F> safe = select(as_float(i) >= 0.f, i, IntsOf<F>(count));
  return as_float(safe - count) < 0.f;
}

}  // namespace simuli
