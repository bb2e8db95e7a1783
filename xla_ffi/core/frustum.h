// Conservative culling: a moving ellipsoid against the planes around a group of rays.
//
// It holds for any size, speed and position, so it serves the Gaussians that are large, near, on
// the seam or across the image plane.
#pragma once

#include "core/gaussian.h"

namespace simuli {

// A Gaussian's motion as the turning sensor sees it: straight, give or take `stray`.
template <class F>
struct Path {
  Vec3<F> position, velocity;
  F stray;
};

template <class F>
SIMULI_FN Path<F> path_of(const Frame& frame, const Centre<F>& centre, F radius) {
  const Chart& chart = *frame.tiling.chart;
  const Vec3<F> spin = splat3<F>(frame.settings->spin);
  const float latest = greater(magnitude(chart.time_low), magnitude(chart.time_high));
  const F angle = length(spin) * latest;
  const F stray = angle * (radius + length(centre.velocity) * latest) +
                  (0.5f * angle * angle + 1e-5f) * centre.distance + chart.origin_radius;
  const F farthest = centre.distance + length(splat3<F>(chart.centre)) + radius + stray +
                     length(centre.velocity) * latest;
  return {centre.position - splat3<F>(chart.centre), centre.velocity - cross(spin, centre.position),
          stray + farthest * frame.settings->aim_slack};
}

// How far the path stays outside a plane between two times.
template <class F>
SIMULI_FN F clearance(const Path<F>& path, const Vec3<F>& normal, F early, F late) {
  const F rate = dot(normal, path.velocity);
  return dot(normal, path.position) + lesser(rate * early, rate * late) - path.stray;
}

// The first test, on every row: whether a ball around the Gaussian reaches the sensor's view.
template <class F>
SIMULI_FN MaskOf<F> near_view(const Frame& frame, const Centre<F>& centre,
                              const Vec3<F>& log_scales) {
  const F radius = 3.001f * blurred(frame, scale_of(largest(log_scales)), centre.distance);
  const Path<F> path = path_of(frame, centre, radius);
  const auto row = [&](int i) { return F(frame.tiling.frusta[i * frame.tiling.frustum_stride()]); };
  F outside = -1e30f;
  for (int p = 0; p < 3 * kFrustumPlanes; p += 3) {
    outside = greater(outside, clearance(path, {row(p), row(p + 1), row(p + 2)}, row(kFrustumTimes),
                                         row(kFrustumTimes + 1)));
  }
  return outside <= radius;
}

template <class F>
struct Ellipsoid {
  Path<F> path;
  Triad<F> semi_axes;
};

template <class F>
SIMULI_FN Ellipsoid<F> ellipsoid_of(const Frame& frame, const Placed<F>& g) {
  const Vec3<F> radii = g.scales * (root(g.reach_squared) * 1.001f);
  return {path_of(frame, g.centre, largest(radii)),
          {g.axes.x * radii.x, g.axes.y * radii.y, g.axes.z * radii.z}};
}

// Which of the frusta from `index` on, one a lane, an ellipsoid touches.
template <class F>
SIMULI_FN MaskOf<F> touches_frusta(const Tiling& tiling, const Ellipsoid<F>& e, int32_t index) {
  const auto row = [&](int i) {
    return Lanes<F>::load(tiling.frusta + i * tiling.frustum_stride() + index);
  };
  const F early = row(kFrustumTimes), late = row(kFrustumTimes + 1);
  MaskOf<F> touches = early <= late;  // an empty frustum has them the other way round
  for (int p = 0; p < 3 * kFrustumPlanes; p += 3) {
    const Vec3<F> normal = {row(p), row(p + 1), row(p + 2)}, support = dots(e.semi_axes, normal);
    const F gap = greater(clearance(e.path, normal, early, late), F(0.f));
    touches = touches & (gap * gap <= dot(support, support));
  }
  return touches;
}

}  // namespace simuli
