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
  const float latest = chart.latest();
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

// The first test, on every row: whether a ball around all of the Gaussian's path reaches the
// sensor's view. It is generous, so as to need no root and no exponential.
template <class F>
SIMULI_FN MaskOf<F> near_view(const Frame& frame, const Centre<F>& centre,
                              const Vec3<F>& log_scales) {
  const Chart& chart = *frame.tiling.chart;
  const Settings& settings = *frame.settings;
  const Vec3<float> eye = splat3<float>(chart.centre);
  const float turned = length(splat3<float>(settings.spin)) * chart.latest() + settings.aim_slack;
  const F distance = taxicab_length(centre.position);
  const F scale = rough_exponential(clamp(largest(log_scales), -kMaxLogScale, kMaxLogScale));
  const F own = 3.001f * (scale + settings.blur * distance) +
                taxicab_length(centre.velocity) * chart.latest();
  const float fixed = length(eye) + chart.origin_radius;
  const F radius = (own + fixed) * (1 + turned) + distance * (turned + 1e-5f);
  const auto row = [&](int i) { return F(frame.tiling.frusta[i * frame.tiling.frustum_stride()]); };
  F outside = -1e30f;
  for (int p = 0; p < 3 * kFrustumPlanes; p += 3) {
    outside = greater(outside, dot(centre.position, {row(p), row(p + 1), row(p + 2)}));
  }
  return (outside <= radius) & (distance < 1e12f);  // a body that is absent is infinitely far
}

template <class F>
struct Ellipsoid {
  Path<F> path;
  Triad<F> semi_axes;
  F farthest;  // that it ever reaches from the path's position
};

template <class F>
SIMULI_FN Ellipsoid<F> ellipsoid_of(const Frame& frame, const Placed<F>& g) {
  const Vec3<F> radii = g.scales * (root(g.reach_squared) * 1.001f);
  const Path<F> path = path_of(frame, g.centre, largest(radii));
  return {path,
          {g.axes.x * radii.x, g.axes.y * radii.y, g.axes.z * radii.z},
          largest(radii) + path.stray + length(path.velocity) * frame.tiling.chart->latest()};
}

// Which of the frusta from `index` on, one a lane, an ellipsoid touches.
template <class F>
SIMULI_FN MaskOf<F> touches_frusta(const Tiling& tiling, const Ellipsoid<F>& e, int32_t index) {
  const auto row = [&](int i) {
    return Lanes<F>::load(tiling.frusta + i * tiling.frustum_stride() + index);
  };
  const F early = row(kFrustumTimes), late = row(kFrustumTimes + 1);
  MaskOf<F> touches = early <= late;  // an empty frustum has them the other way round
  // Most frusta lie wholly to one side, and a ball shows that at a fifth of the cost.
  for (int p = 0; p < 6; p += 3) {
    const Vec3<F> normal = {row(p), row(p + 1), row(p + 2)};
    touches = touches & (dot(normal, e.path.position) <= e.farthest);
  }
  if (!any(touches)) return touches;
  for (int p = 0; p < 3 * kFrustumPlanes; p += 3) {
    const Vec3<F> normal = {row(p), row(p + 1), row(p + 2)}, support = dots(e.semi_axes, normal);
    const F gap = greater(clearance(e.path, normal, early, late), F(0.f));
    touches = touches & (gap * gap <= dot(support, support));
  }
  return touches;
}

}  // namespace simuli
