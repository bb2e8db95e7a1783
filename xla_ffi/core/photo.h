// A camera's finished frame. Twin: `photo` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/conics.h"
#include "core/grid.h"
#include "core/masks.h"
#include "core/sky.h"

namespace simuli {

SIMULI_FN uint8_t byte_of(float colour) { return uint8_t(truncated(255.f * colour + 0.5f)); }

struct Photo {
  const RayPlanes* planes;  // [tiles]: each tile is a square of pixels
  SkyTexture sky;
  Grid grid;  // of the camera's exposure, with no rows for an ideal one. It has the image's size.
  ActorBoxes boxes;
  // Each is null if it is not wanted.
  float* colours;  // [height, width, 3], from 0 to 1
  uint8_t* bytes;  // [height, width, 3]
  float* ranges;   // [height, width]: the median, and zero for the sky
  int32_t* ids;    // [height, width]

  // `direction` gives the turned rays', of unit length.
  template <class F, class Direction>
  SIMULI_FN Vec3<F> with_sky(const Vec3<F>& foreground, F transmittance, float end_at,
                             Direction direction) const {
    return foreground + sky.shown<F>(transmittance > end_at, direction) * transmittance;
  }
};

template <class F>
SIMULI_FN Vec3<F> clipped(const Vec3<F>& c) {
  return {clamp(c.x, 0.f, 1.f), clamp(c.y, 0.f, 1.f), clamp(c.z, 0.f, 1.f)};
}

// Finishes a pixel from the sums that compositing has left in memory.
struct Develop {
  Photo photo;
  RayArrays<const float> rays;
  ResultArrays<float> sums;
  const Settings* settings;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    for (int lane = 0; lane < Lanes<F>::kCount; ++lane) one(int32_t(i) + lane);
  }

  SIMULI_FN void one(int32_t i) const {
    const Ray<float> ray = load_ray<float>(rays, settings->spin, i, Bundle::kScattered);
    Vec3<float> colour = photo.with_sky(gather3<float>(sums.features, i), 1.f - sums.opacities[i],
                                        settings->min_transmittance, [&] { return ray.direction; });
    if (photo.grid.rows > 0) colour = sliced(photo.grid, i, colour);
    colour = clipped(colour);
    if (photo.colours) store3(photo.colours, i, colour);
    for (int c = 0; c < 3 && photo.bytes; ++c) photo.bytes[3 * i + c] = byte_of(colour[c]);
    if (photo.ranges) photo.ranges[i] = sums.median_ranges[i];
    if (!photo.ids) return;
    photo.ids[i] =
        truncated(photo.boxes.own(sums.tags[i], sums.median_ranges[i], [&] { return ray; }));
  }
};

// Sums for `count` rays, in room for seven floats each.
inline ResultArrays<float> sums_in(float* room, int64_t count) {
  return {room, room + 3 * count, room + 4 * count, room + 5 * count, room + 6 * count};
}

}  // namespace simuli
