// The unscented transform: where in the chart the rays lie that can meet a Gaussian.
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
// A footprint is trusted while the Gaussian's size and travel are these shares of its depth...
constexpr float kMaxRelativeSize = 0.25f, kMaxRelativeTravel = 0.25f;
// ...and it crosses the chart at no more than this share of the shutter's speed.
constexpr float kMaxShutterRatio = 0.3f;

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

  // Each sigma point then slides along `rate` until the shutter catches it.
  const F catch_up = inverse(1.f - delay(rate));
  const F centre_wait = (chart.time_at_zero + delay(patch.at) - time) * catch_up;
  F sum_u = 0.f, sum_v = 0.f, sum_uu = 0.f, sum_uv = 0.f, sum_vv = 0.f;
  for (int i = 0; i < 3; ++i) {
    const Vec3<F> span = turn(g.axes[i], back) * (g.scales[i] * kSigmaSpread);
    for (int side = 0; side < 2; ++side) {
      const ChartPoint<F> p = patch.offset(side ? -span : span);
      const F wait = delay(p) * catch_up, u = p.u + rate.u * wait, v = p.v + rate.v * wait;
      sum_u += u, sum_v += v, sum_uu += u * u, sum_uv += u * v, sum_vv += v * v;
    }
  }
  const F mean_u = sum_u * (1.f / 6), mean_v = sum_v * (1.f / 6);
  const F uu = sum_uu * (1.f / 6) + mean_u * mean_u, vv = sum_vv * (1.f / 6) + mean_v * mean_v;
  const F uv = sum_uv * (1.f / 6) + mean_u * mean_v;

  const F reach = root(g.reach_squared), inverse_depth = inverse(patch.depth);
  const F size =
      (greater(reach, F(kSigmaSpread)) * largest(g.scales) + chart.origin_radius) * inverse_depth;
  const F widen = inverse(1.f - size), extent = reach * widen * 1.01f;
  const F range = length(patch.point);
  const F gain = range * inverse_depth * widen * widen;  // chart units per metre, times depth
  const F speed = (length(centre.velocity) + length(spin) * length(seen)) * inverse_depth;
  const float shutter =
      sqrtf(chart.time_per_u * chart.time_per_u + chart.time_per_v * chart.time_per_v);
  const float duration = chart.time_high - chart.time_low;
  const float latest = greater(magnitude(chart.time_low), magnitude(chart.time_high));

  // What the linear picture leaves out, in any direction of the chart.
  const F swerve = 1.5f * frame.settings->aim_slack * gain * range * inverse_depth;
  const F slip = magnitude(catch_up) * (chart.time_slack + shutter * swerve);
  const F wait = lesser(magnitude(centre_wait) + slip + 1.5f * shutter * gain * size, F(duration));
  const F tilt = patch.spherical ? magnitude(patch.point.z) * inverse_depth + size : F(0.f);
  const F margin = 1.5f * (gain * (chart.origin_radius * inverse_depth +
                                   3.f * speed * wait * (size + speed * wait)) +
                           size * size * widen * widen * tilt) +
                   swerve + 1e-5f * gain;
  const auto half_width = [&](F variance, F mean, F drift) {
    return extent * root(variance) + magnitude(mean) + magnitude(drift) * slip + margin;
  };

  // The covariance's minor axis, from whichever of its two forms has no cancellation.
  const F half_gap = 0.5f * (uu - vv);
  const F lean = magnitude(half_gap) + root(half_gap * half_gap + uv * uv) + 1e-15f;
  const F unit = inverse_root(lean * lean + uv * uv);
  const F nu = select(half_gap > 0.f, -uv, lean) * unit;
  const F nv = select(half_gap > 0.f, lean, -uv) * unit;
  const F narrow = nu * nu * uu + 2.f * nu * nv * uv + nv * nv * vv + 2e-6f * (uu + vv);

  Projection<F> out;
  out.footprint = {patch.at.u + rate.u * centre_wait + mean_u,
                   patch.at.v + rate.v * centre_wait + mean_v,
                   half_width(uu, mean_u, rate.u),
                   half_width(vv, mean_v, rate.v),
                   nu,
                   nv,
                   half_width(narrow, nu * mean_u + nv * mean_v, nu * rate.u + nv * rate.v)};
  const F travel = speed * greater(duration, latest);
  out.trusted = (patch.depth > 1e-3f) & (size < kMaxRelativeSize) & (travel < kMaxRelativeTravel) &
                (shutter * gain * speed < kMaxShutterRatio);
  if (patch.spherical) {
    // Near the seam the other end of the sweep may see the Gaussian too.
    const F stray = 1.5f * (size + speed * latest) + swerve;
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
  return {has_rays, row_of(v0), row_of(v1), column_of(u0), column_of(u1 - 1)};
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
