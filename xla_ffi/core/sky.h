// The environment map. Twin: `sample_sky` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/linear.h"

namespace simuli {

// The texture is stereographic: the zenith in the middle, the horizon on a circle of radius 1, and
// its edge at this radius. That has no seam, and is finest at the horizon.
constexpr float kSkyRadius = 1.25f;

struct SkyRays {
  const float* directions;  // [ray_count, 3], in the sensor's frame
  const float* times;       // [ray_count]
  const float* motion;      // world_from_sensor's rotation (row-major), then the sensor's spin
  const float* wanted;      // [ray_count]: rays with zero here get no colour
  int32_t size;             // of the texture, [size, size, 3]
};

// Calls visit(texel, weight) for the four texels that each ray blends.
template <class F, class Visit>
SIMULI_FN void for_each_texel(const SkyRays& rays, IntsOf<F> ray, Visit visit) {
  const float* m = rays.motion;
  const Vec3<F> turned =
      turn(gather3<F>(rays.directions, ray), splat3<F>(m + 9) * gather1<F>(rays.times, ray));
  const Vec3<F> d = dots<F>({splat3<F>(m), splat3<F>(m + 3), splat3<F>(m + 6)}, turned);
  const F flat = root(d.x * d.x + d.y * d.y + 1e-12f);
  const float half = 0.5f * as_float(rays.size - 1);
  const F scale = half * inverse(greater((1.f + d.z) * kSkyRadius, flat));
  const F x = d.x * scale + half, y = d.y * scale + half;
  const IntsOf<F> column = cell_of(x, rays.size - 1), row = cell_of(y, rays.size - 1);
  const F right = x - as_float(column), down = y - as_float(row);
  const IntsOf<F> texel = row * rays.size + column;
  visit(texel, (1.f - right) * (1.f - down));
  visit(texel + 1, right * (1.f - down));
  visit(texel + rays.size, (1.f - right) * down);
  visit(texel + (rays.size + 1), right * down);
}

struct SampleSky {
  SkyRays rays;
  const float* texture;
  float* colours;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    const MaskOf<F> wanted = Lanes<F>::load(rays.wanted + i) > 0.f;
    Vec3<F> sum = {0.f, 0.f, 0.f};
    if (any(wanted)) {
      for_each_texel<F>(rays, Lanes<F>::iota() + int32_t(i), [&](IntsOf<F> texel, F weight) {
        sum += gather3<F>(texture, texel) * select(wanted, weight, F(0.f));
      });
    }
    store_triples(colours + 3 * i, sum);
  }
};

struct SampleSkyBackward {
  SkyRays rays;
  const float* cotangents;

  SIMULI_FN bool adds(int64_t i) const { return rays.wanted[i] > 0; }

  template <class Add>
  SIMULI_FN void scatter(int64_t i, Add add) const {
    for_each_texel<float>(rays, int32_t(i), [&](int32_t texel, float weight) {
      for (int c = 0; c < 3; ++c) add(3 * texel + c, weight * cotangents[3 * i + c]);
    });
  }
};

}  // namespace simuli
