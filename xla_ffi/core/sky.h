// The environment map. Twin: `add_sky` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/linear.h"

namespace simuli {

// The texture is stereographic: the zenith in the middle, the horizon on a circle of radius 1, and
// its edge at this radius. That has no seam, and is finest at the horizon.
constexpr float kSkyRadius = 1.25f;

// Where rays lie among the texels.
template <class F>
struct SkyPlace {
  IntsOf<F> texel;  // the first of the four around
  F right, down;
};

struct SkyTexture {
  const float* texture;  // [size, size, 3]
  const float* motion;   // world_from_sensor's rotation (row-major), then the sensor's spin
  int32_t size;

  constexpr int64_t floats() const { return int64_t{3} * size * size; }

  template <class F>
  SIMULI_FN SkyPlace<F> place_of(const Vec3<F>& turned) const {
    const float* m = motion;
    const Vec3<F> d = dots<F>({splat3<F>(m), splat3<F>(m + 3), splat3<F>(m + 6)}, turned);
    const F flat = root(d.x * d.x + d.y * d.y + 1e-12f);
    const float half = 0.5f * as_float(size - 1);
    const F scale = half * inverse(greater((1.f + d.z) * kSkyRadius, flat));
    const F x = d.x * scale + half, y = d.y * scale + half;
    const IntsOf<F> column = cell_of(x, size - 1), row = cell_of(y, size - 1);
    return {row * size + column, x - as_float(column), y - as_float(row)};
  }

  // Zero where none of it shows. turned() gives the directions, and is asked only if some does.
  template <class F, class Turned>
  SIMULI_FN Vec3<F> shown(MaskOf<F> shows, Turned turned) const {
    const F zero = 0.f;
    if (!any(shows)) return {zero, zero, zero};
    const SkyPlace<F> p = place_of<F>(turned());
    const Vec3<F> upper = gather_between(texture, p.texel, p.right);
    const Vec3<F> lower = gather_between(texture + 3 * size, p.texel, p.right);
    const Vec3<F> both = upper + (lower - upper) * p.down;
    return {select(shows, both.x, zero), select(shows, both.y, zero), select(shows, both.z, zero)};
  }
};

struct Sky : SkyTexture {
  const float* directions;  // [ray_count, 3], in the sensor's frame
  const float* times;       // [ray_count]
  const float* clear;       // [ray_count]: the share of the sky that shows

  template <class F>
  SIMULI_FN Vec3<F> turned(int64_t i) const {
    return turn(gather3<F>(directions + 3 * i, Lanes<F>::iota()),
                splat3<F>(motion + 9) * Lanes<F>::load(times + i));
  }

  template <class F>
  SIMULI_FN Vec3<F> colour(int64_t i) const {
    return shown<F>(Lanes<F>::load(clear + i) > 0.f, [&] { return turned<F>(i); });
  }
};

struct AddSky {
  Sky sky;
  const float* foreground;
  float* colours;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    store_triples(colours + 3 * i, gather3<F>(foreground + 3 * i, Lanes<F>::iota()) +
                                       sky.colour<F>(i) * Lanes<F>::load(sky.clear + i));
  }
};

// `at` gives the gradient of `clear`, and `scatter` that of the texture.
struct AddSkyBackward {
  Sky sky;
  const float* open;  // only a ray that is clearer than this teaches the texture
  const float* cotangents;
  float* clear_gradients;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    store(clear_gradients + i,
          dot(sky.colour<F>(i), gather3<F>(cotangents + 3 * i, Lanes<F>::iota())));
  }

  SIMULI_FN bool adds(int64_t i) const { return sky.clear[i] > *open; }

  template <class Add>
  SIMULI_FN void scatter(int64_t i, Add add) const {
    const SkyPlace<float> p = sky.place_of(sky.turned<float>(i));
    const Vec3<float> d = splat3<float>(cotangents + 3 * i) * sky.clear[i];
    for (int corner = 0; corner < 4; ++corner) {
      const int x = corner & 1, y = corner >> 1;
      add(3 * (p.texel + y * sky.size + x),
          d * ((x ? p.right : 1 - p.right) * (y ? p.down : 1 - p.down)));
    }
  }
};

// Adds the gradient of the penalty on roughness. Twin: `add_smoothing`. It counts in floats.
struct AddSmoothing {
  const float* texture;
  float* gradient;  // updated in place
  const float* weight;
  int32_t size;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    constexpr int kLanes = Lanes<F>::kCount;
    const uint32_t width = 3 * size, row = uint32_t(i) / width, x = uint32_t(i) - row * width;
    if constexpr (kLanes > 1) {
      if (x < 3 || x + kLanes + 3 > width) {
        for (int lane = 0; lane < kLanes; ++lane) at<float>(i + lane);
        return;
      }
    }
    const F own = Lanes<F>::load(texture + i);
    const auto above = [&](bool is_there, int64_t step) {
      return own - Lanes<F>::load(texture + i + is_there * step);
    };
    const F sum = above(x >= 3, -3) + above(x + 3 < width, 3) + above(row > 0, -int64_t{width}) +
                  above(row + 1 < uint32_t(size), width);
    const float scale = 2 * *weight / (as_float(width) * (size - 1));
    store(gradient + i, Lanes<F>::load(gradient + i) + sum * scale);
  }
};

}  // namespace simuli
