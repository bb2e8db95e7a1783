// Projection: where in the chart the rays lie that can meet a Gaussian.
//
// A footprint only bounds. Its margins follow from the chart's curvature and the sensor's motion
// (docs/architecture.md derives them); where they would be large, core/frustum.h takes over.
#pragma once

#include "core/gaussian.h"

namespace simuli {

// A box, and a slab across the footprint's narrow direction.
template <class F>
struct Footprint {
  F u, v, half_u, half_v;
  F normal_u, normal_v, half_across;
};

template <class F>
struct ChartPoint {
  F u, v;
};

// The chart about one point: exact offsets to other points, and their rate of change.
template <class F>
struct ChartPatch {
  bool spherical;
  Vec3<F> point;
  ChartPoint<F> at;
  F depth;  // distance from where the chart is singular: the image plane, or the polar axis

  SIMULI_FN ChartPatch(const Chart& chart, const Vec3<F>& p, F near_u)
      : spherical(chart.spherical != 0), point(p) {
    if (spherical) {
      const F u = angle_of(p.y, p.x);
      at = {u + 2 * kPi * nearest((near_u - u) * (0.5f / kPi)), p.z * inverse_root(dot(p, p))};
      depth = root(p.x * p.x + p.y * p.y);
    } else {
      const F scale = inverse(p.z);
      at = {p.x * scale, p.y * scale};
      depth = p.z;
    }
  }

  SIMULI_FN ChartPoint<F> offset(const Vec3<F>& step) const {
    const Vec3<F> p = point + step;
    if (!spherical) {
      const F scale = inverse(p.z);
      return {(step.x - at.u * step.z) * scale, (step.y - at.v * step.z) * scale};
    }
    const F t = (point.x * step.y - point.y * step.x) * inverse(point.x * p.x + point.y * p.y);
    return {t - t * t * t * (1.f / 3 - 0.2f * t * t), p.z * inverse_root(dot(p, p)) - at.v};
  }

  // How much farther off a step leads, as a share of the distance.
  SIMULI_FN F recession(const Vec3<F>& step) const {
    return spherical ? dot(point, step) * inverse(dot(point, point)) : step.z * inverse(depth);
  }

  SIMULI_FN ChartPoint<F> rate(const Vec3<F>& velocity) const {
    const F scale = inverse(depth);
    if (!spherical) {
      return {(velocity.x - at.u * velocity.z) * scale, (velocity.y - at.v * velocity.z) * scale};
    }
    const F inverse_range = inverse_root(dot(point, point));
    return {(point.x * velocity.y - point.y * velocity.x) * scale * scale,
            (velocity.z - at.v * dot(point, velocity) * inverse_range) * inverse_range};
  }
};

constexpr float kSigmaSpread = 1.7320508f;  // alpha = 1, beta = 2, kappa = 0
// Under this share of its depth, a Gaussian sees even the spherical chart as nearly a plane.
constexpr float kPlanarSize = 0.1f;
// A footprint is trusted while the Gaussian's size and travel are these shares of its depth...
constexpr float kMaxRelativeSize = 0.25f, kMaxRelativeTravel = 0.25f;
// ...and it crosses the chart at no more than this share of the shutter's speed.
constexpr float kMaxShutterRatio = 0.3f;

// A Gaussian's outline in the chart, about its centre. Its true middle may lie off by `doubt`.
template <class F>
struct Ellipse {
  ChartPoint<F> middle, doubt;
  F uu, uv, vv;  // the covariance whose first deviation it is
};

template <class F>
struct Moments {
  F u = 0.f, v = 0.f, uu = 0.f, uv = 0.f, vv = 0.f;

  SIMULI_FN void add(const ChartPoint<F>& p, F weight) {
    u += p.u * weight, v += p.v * weight, uu += p.u * p.u, uv += p.u * p.v, vv += p.v * p.v;
  }
};

// The unscented transform. `slid` takes an offset on to where the shutter catches it. `widen` is
// how much larger the Gaussian's near side can look.
template <class F, class Slid>
SIMULI_FN Ellipse<F> unscented_ellipse(const ChartPatch<F>& patch, const Triad<F>& deviations,
                                       F reach, F widen, Slid slid) {
  Moments<F> m;
  for (int i = 0; i < 3; ++i) {
    const Vec3<F> span = deviations[i] * kSigmaSpread;
    m.add(slid(patch.offset(span)), 1.f / 6), m.add(slid(patch.offset(-span)), 1.f / 6);
  }
  const F scale = reach * reach * widen * widen;
  return {{m.u, m.v},
          {magnitude(m.u), magnitude(m.v)},
          (m.uu * (1.f / 6) + m.u * m.u) * scale,
          (m.uv * (1.f / 6) + m.u * m.v) * scale,
          (m.vv * (1.f / 6) + m.v * m.v) * scale};
}

// On a plane no estimate is needed: an ellipsoid's outline in perspective is this ellipse.
template <class F, class Slid>
SIMULI_FN Ellipse<F> planar_ellipse(const ChartPatch<F>& patch, const Triad<F>& deviations, F reach,
                                    Slid slid) {
  Moments<F> m;
  F depth_variance = 0.f;
  for (int i = 0; i < 3; ++i) {
    const F recession = patch.recession(deviations[i]);
    m.add(slid(patch.rate(deviations[i])), recession), depth_variance += recession * recession;
  }
  const F scale = reach * reach * inverse(1.f - reach * reach * depth_variance);
  const F u = -m.u * scale, v = -m.v * scale;
  return {{u, v}, {0.f, 0.f}, m.uu * scale + u * u, m.uv * scale + u * v, m.vv * scale + v * v};
}

template <class F>
struct Projection {
  Footprint<F> footprint;
  MaskOf<F> trusted;
};

template <class F>
SIMULI_FN Projection<F> project(const Frame& frame, const Placed<F>& g) {
  const Chart& chart = *frame.tiling.chart;
  const Centre<F>& centre = g.centre;
  const Vec3<F> spin = splat3<F>(frame.settings->spin), eye = splat3<F>(chart.centre);
  const auto delay = [&](const ChartPoint<F>& p) {
    return p.u * chart.time_per_u + p.v * chart.time_per_v;
  };

  // Take the Gaussian into the sensor's frame at about the time when its centre is seen.
  const float middle_u = 0.5f * (chart.u_low + chart.u_high);
  const ChartPatch<F> start(chart, centre.position - eye, F(middle_u));
  const F time = clamp(chart.time_at_zero + delay(start.at), chart.time_low, chart.time_high);
  const Vec3<F> back = spin * -time, seen = turn(centre.position + centre.velocity * time, back);
  const ChartPatch<F> patch(chart, seen - eye, start.at.u);
  const ChartPoint<F> rate = patch.rate(turn(centre.velocity, back) - cross(spin, seen));

  // Each of its points then slides along `rate` until the shutter catches it.
  const F catch_up = inverse(1.f - delay(rate));
  const F centre_wait = (chart.time_at_zero + delay(patch.at) - time) * catch_up;
  const auto slid = [&](const ChartPoint<F>& p) {
    const F wait = delay(p) * catch_up;
    return ChartPoint<F>{p.u + rate.u * wait, p.v + rate.v * wait};
  };
  const F reach = root(g.reach_squared) * 1.01f, inverse_depth = inverse(patch.depth);
  const F size =
      (greater(reach, F(kSigmaSpread)) * largest(g.scales) + chart.origin_radius) * inverse_depth;
  const F widen = inverse(1.f - size);
  Triad<F> deviations;
  for (int i = 0; i < 3; ++i) deviations[i] = turn(g.axes[i], back) * g.scales[i];
  const Ellipse<F> e = patch.spherical && !all(size < kPlanarSize)
                           ? unscented_ellipse(patch, deviations, reach, widen, slid)
                           : planar_ellipse(patch, deviations, reach, slid);
  const F half_u = root(e.uu) + e.doubt.u, half_v = root(e.vv) + e.doubt.v;

  const F range = length(patch.point);
  const F gain = range * inverse_depth * widen * widen;  // chart units per metre, times depth
  const F speed = (length(centre.velocity) + length(spin) * length(seen)) * inverse_depth;
  const float shutter =
      sqrtf(chart.time_per_u * chart.time_per_u + chart.time_per_v * chart.time_per_v);
  const float duration = chart.time_high - chart.time_low;
  const float latest = chart.latest();

  // What the linear picture leaves out, in any direction of the chart.
  const F swerve = 1.5f * frame.settings->aim_slack * gain * range * inverse_depth;
  const F slip = magnitude(catch_up) * (chart.time_slack + shutter * swerve);
  const F tilt = patch.spherical ? magnitude(patch.point.z) * inverse_depth + size : F(0.f);
  const F bend =
      1.5f * (gain * chart.origin_radius * inverse_depth + size * size * widen * widen * tilt);
  const F crossing = magnitude(chart.time_per_u) * (magnitude(e.middle.u) + half_u + bend) +
                     magnitude(chart.time_per_v) * (magnitude(e.middle.v) + half_v + bend);
  const F wait = lesser(magnitude(centre_wait) + slip + 1.5f * crossing, F(duration));
  const F margin =
      bend + 4.5f * gain * speed * wait * (size + speed * wait) + swerve + 1e-5f * gain;
  const auto widened = [&](F half, F drift) { return half + magnitude(drift) * slip + margin; };

  // The covariance's minor axis, from whichever of its two forms has no cancellation.
  const F half_gap = 0.5f * (e.uu - e.vv);
  const F lean = magnitude(half_gap) + root(half_gap * half_gap + e.uv * e.uv) + 1e-15f;
  const F unit = inverse_root(lean * lean + e.uv * e.uv);
  const F nu = select(half_gap > 0.f, -e.uv, lean) * unit;
  const F nv = select(half_gap > 0.f, lean, -e.uv) * unit;
  const F narrow = nu * nu * e.uu + 2.f * nu * nv * e.uv + nv * nv * e.vv + 2e-6f * (e.uu + e.vv);
  const F half_across = root(narrow) + magnitude(nu) * e.doubt.u + magnitude(nv) * e.doubt.v;

  Projection<F> out;
  out.footprint = {patch.at.u + rate.u * centre_wait + e.middle.u,
                   patch.at.v + rate.v * centre_wait + e.middle.v,
                   widened(half_u, rate.u),
                   widened(half_v, rate.v),
                   nu,
                   nv,
                   widened(half_across, nu * rate.u + nv * rate.v)};
  const F travel = speed * greater(duration, latest);
  out.trusted = (patch.depth > 1e-3f) & (size < kMaxRelativeSize) & (travel < kMaxRelativeTravel) &
                (shutter * gain * speed < kMaxShutterRatio);
  if (patch.spherical) {
    // Near the seam the other end of the sweep may see the Gaussian too.
    const F sideways =
        magnitude(start.rate(centre.velocity).u) + length(spin) * length(seen) * inverse_depth;
    const F stray = 1.5f * (size + sideways * latest) + swerve;
    const float clear = 2 * kPi - 0.5f * (chart.u_high - chart.u_low);
    out.trusted = out.trusted & (magnitude(start.at.u - middle_u) + stray < clear);
  }
  return out;
}

template <class F>
struct TileRange {
  MaskOf<F> has_rays;
  IntsOf<F> first_row, last_row, first_column, last_column;
};

// The tiles under a footprint. The summed-area table says whether any ray lies under it at all.
template <class F>
SIMULI_FN TileRange<F> tiles_under(const Tiling& tiling, const Footprint<F>& f) {
  const Chart& chart = *tiling.chart;
  const float per_u = 1 / (chart.u_high - chart.u_low), per_v = 1 / (chart.v_high - chart.v_low);
  const F left = (f.u - f.half_u - chart.u_low) * per_u;
  const F right = (f.u + f.half_u - chart.u_low) * per_u;
  const F low = (f.v - f.half_v - chart.v_low) * per_v;
  const F high = (f.v + f.half_v - chart.v_low) * per_v;
  const auto cell = [](F share, int32_t count) { return cell_of(share * as_float(count), count); };

  const IntsOf<F> u0 = cell(left, tiling.cell_columns), u1 = cell(right, tiling.cell_columns) + 1;
  const IntsOf<F> v0 = cell(low, tiling.cell_rows), v1 = cell(high, tiling.cell_rows);
  const IntsOf<F> below = v0 * (tiling.cell_columns + 1);
  const IntsOf<F> above = (v1 + 1) * (tiling.cell_columns + 1);
  const int32_t* sums = tiling.occupancy;
  const auto rays_between = [&](IntsOf<F> row) {
    return as_float(gather(sums, row + u1)) - as_float(gather(sums, row + u0));
  };
  const auto row_of = [&](IntsOf<F> v) {
    return cell_of(as_float(gather(tiling.row_of_cell, v)), tiling.rows);
  };
  const auto column_of = [&](IntsOf<F> u) {
    return cell_of(as_float(gather(tiling.column_of_cell, u)), tiling.columns);
  };
  const MaskOf<F> has_rays = (rays_between(above) > rays_between(below)) & (right >= 0.f) &
                             (left <= 1.f) & (high >= 0.f) & (low <= 1.f);
  const int32_t ends = tiling.ends;
  return {has_rays, row_of(v0 * ends), row_of((v1 + 1) * ends - 1), column_of(u0 * ends),
          column_of(u1 * ends - 1)};
}

// Which of the packets from `packet` on, one a lane, a footprint touches.
template <class F>
SIMULI_FN MaskOf<F> touches_packets(const Tiling& tiling, const Footprint<float>& f,
                                    int32_t packet) {
  const auto row = [&](int i) {
    return Lanes<F>::load(tiling.boxes + i * tiling.box_stride() + packet);
  };
  const F du = row(0) - f.u, dv = row(1) - f.v, half_u = row(2), half_v = row(3);
  return (magnitude(du) <= half_u + f.half_u) & (magnitude(dv) <= half_v + f.half_v) &
         (magnitude(du * f.normal_u + dv * f.normal_v) <=
          half_u * magnitude(f.normal_u) + half_v * magnitude(f.normal_v) + f.half_across);
}

}  // namespace simuli
