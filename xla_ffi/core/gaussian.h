// From a Gaussian's stored parameters to its splat in the sensor's frame, and back for gradients.
#pragma once

#include "core/harmonics.h"
#include "core/response.h"

namespace simuli {

template <class F>
struct Body {
  Triad<F> rotation;  // rows
  Vec3<F> position, velocity, spin;
};

template <class F>
SIMULI_FN Body<F> load_body(const float* bodies, IntsOf<F> index) {
  if (all_equal(index)) {
    const float* row = bodies + first(index) * kBodySize;
    return {{splat3<F>(row), splat3<F>(row + 3), splat3<F>(row + 6)},
            splat3<F>(row + kBodyPosition),
            splat3<F>(row + kBodyVelocity),
            splat3<F>(row + kBodySpin)};
  }
  const auto at = [&](int offset) { return gather3<F>(bodies + offset, index * (kBodySize / 3)); };
  return {{at(0), at(3), at(6)}, at(kBodyPosition), at(kBodyVelocity), at(kBodySpin)};
}

// Where a Gaussian is: enough to cull it.
template <class F>
struct Centre {
  Vec3<F> arm, position, velocity;
  F distance;
};

template <class F>
SIMULI_FN Centre<F> centre_of(const Body<F>& body, const Vec3<F>& mean) {
  const Vec3<F> arm = dots(body.rotation, mean), position = arm + body.position;
  return {arm, position, body.velocity + cross(body.spin, arm), length(position)};
}

template <class F>
SIMULI_FN F scale_of(F log_scale) {
  return exponential(clamp(log_scale, -kMaxLogScale, kMaxLogScale));
}

template <class F>
SIMULI_FN F blurred(const Frame& frame, F scale, F distance) {
  const F blur = distance * frame.settings->blur;
  return root(scale * scale + blur * blur);
}

template <class F>
struct Placed {
  MaskOf<F> visible;  // finite, and opaque enough to pass the cut-off
  Body<F> body;
  Centre<F> centre;
  Vec3<F> mean, log_scales, own_scales, scales;
  Quaternion<F> rotation;   // unit
  Triad<F> own_axes, axes;  // in the body's frame and in the sensor's
  F inverse_rotation_norm, opacity, reach_squared;
};

// `row` must be live.
template <class F>
SIMULI_FN Placed<F> place(const Frame& frame, IntsOf<F> row) {
  const auto& arrays = frame.gaussians;
  Placed<F> g;
  g.body = load_body<F>(arrays.bodies, gather(frame.body_of, row));
  g.mean = gather3<F>(arrays.means, row);
  g.centre = centre_of(g.body, g.mean);

  const auto [w, v] = gather4<F>(arrays.rotations, row);
  const F norm_squared = w * w + dot(v, v);
  g.inverse_rotation_norm = inverse_root(norm_squared);
  g.rotation = {w * g.inverse_rotation_norm, v * g.inverse_rotation_norm};
  g.own_axes = columns_of(g.rotation);
  g.log_scales = gather3<F>(arrays.log_scales, row);
  for (int i = 0; i < 3; ++i) {
    g.axes[i] = dots(g.body.rotation, g.own_axes[i]);
    g.own_scales[i] = scale_of(g.log_scales[i]);
    g.scales[i] = blurred(frame, g.own_scales[i], g.centre.distance);
  }

  const F logit = gather1<F>(arrays.opacity_logits, row);
  g.opacity = inverse(1.f + exponential(-logit));
  const float min_alpha = frame.settings->min_alpha;
  g.reach_squared = lesser(2.f * logarithm(g.opacity * (1 / min_alpha)), F(kMaxDistanceSquared));
  const F everything = g.centre.distance + dot(g.centre.velocity, g.centre.velocity) +
                       dot(g.log_scales, g.log_scales) + magnitude(logit) + norm_squared;
  g.visible = (everything < 1e12f) & (norm_squared > 1e-20f) & (g.opacity > min_alpha);
  return g;
}

template <class F>
SIMULI_FN F depth_of(const Frame& frame, const Centre<F>& centre) {
  return length(centre.position - splat3<F>(frame.settings->order_from));
}

// The direction in which the harmonics are read: from the sensor, in the body's frame.
template <class F>
SIMULI_FN Vec3<F> sight_of(const Placed<F>& g) {
  return combine(g.body.rotation, g.centre.position) *
         inverse(greater(g.centre.distance, F(1e-6f)));
}

template <class F>
SIMULI_FN Vec3<F> raw_features(const Frame& frame, const Placed<F>& g, IntsOf<F> row) {
  Vec3<F> sum = {0.5f, 0.5f, 0.5f};
  for_each_harmonic(sight_of(g), frame.coefficients, [&](int k, F value, const Vec3<F>&) {
    sum += gather3<F>(frame.gaussians.harmonics, row * frame.coefficients + k) * value;
  });
  return sum;
}

// A Gaussian stays round however its whitened space is turned or scaled. This is the choice that
// makes the map a shear: the QR decomposition of the map along the Gaussian's own axes.
template <class F>
struct Whitening {
  Shear<F> shear;
  Triad<F> turn;  // rows; from along the Gaussian's own axes
  F variance;     // there, and along the sensor's z
};

template <class F>
SIMULI_FN Whitening<F> whitening_of(const Placed<F>& g) {
  Triad<F> columns;
  Vec3<F> depths;
  for (int i = 0; i < 3; ++i) {
    const Vec3<F> row = g.axes[i] * inverse(g.scales[i]);
    columns.x[i] = row.x, columns.y[i] = row.y, columns.z[i] = row.z;
    depths[i] = g.axes[i].z * g.scales[i];
  }
  // Gram-Schmidt would cancel for a thin Gaussian. `depths` is across the first two columns as it
  // is.
  const F variance = dot(depths, depths), per_deviation = inverse_root(variance);
  const Vec3<F> first = columns.x * inverse_root(dot(columns.x, columns.x));
  const Vec3<F> last = depths * per_deviation, middle = cross(last, first);
  const F deviation = variance * per_deviation;
  const Vec3<F> top = dots(columns, first) * deviation;
  return {
      {top.x, top.y, top.z, dot(middle, columns.y) * deviation, dot(middle, columns.z) * deviation},
      {first, middle, last},
      variance};
}

template <class F>
SIMULI_FN Splat<F> splat_of(const Frame& frame, const Placed<F>& g, IntsOf<F> row) {
  const Whitening<F> whitening = whitening_of(g);
  const Vec3<F> raw = raw_features(frame, g, row);
  const F floor = frame.settings->feature_floor;
  return {whitening.shear,
          -(whitening.shear * g.centre.position),
          -(whitening.shear * g.centre.velocity),
          {greater(floor, raw.x), greater(floor, raw.y), greater(floor, raw.z)},
          g.opacity,
          gather1<F>(frame.gaussians.tags, row),
          inverse(whitening.variance),
          g.reach_squared * whitening.variance};
}

template <class F>
struct RowGradient {
  Vec3<F> mean, log_scales;
  Quaternion<F> rotation;
  F opacity_logit, tag;
  Body<F> body;
};

// All but the harmonics' and the body's.
SIMULI_FN void store_row(const GaussianArrays<float>& arrays, int64_t row,
                         const RowGradient<float>& gradient) {
  store3(arrays.means, row, gradient.mean);
  store3(arrays.log_scales, row, gradient.log_scales);
  arrays.rotations[4 * row] = gradient.rotation.w;
  store3(arrays.rotations + 4 * row + 1, 0, gradient.rotation.v);
  arrays.opacity_logits[row] = gradient.opacity_logit;
  arrays.tags[row] = gradient.tag;
}

// The gradient of `place` and `splat_of`. Each harmonic's goes to write_harmonic(k, gradient).
template <class F, class Write>
SIMULI_FN RowGradient<F> place_backward(const Frame& frame, IntsOf<F> row,
                                        const SplatGradient<F>& d, Write write_harmonic) {
  const Placed<F> g = place<F>(frame, row);
  const F zero = 0.f, inverse_distance = inverse(greater(g.centre.distance, F(1e-6f)));
  RowGradient<F> out;
  out.tag = d.tag;
  out.opacity_logit = d.opacity * g.opacity * (1.f - g.opacity);

  const Vec3<F> raw = raw_features(frame, g, row), sight = sight_of(g);
  Vec3<F> d_raw, d_sight = {zero, zero, zero};
  for (int c = 0; c < 3; ++c) {
    d_raw[c] = select(raw[c] > frame.settings->feature_floor, d.features[c], zero);
  }
  for_each_harmonic(sight, frame.coefficients, [&](int k, F value, const Vec3<F>& slope) {
    write_harmonic(k, d_raw * value);
    if (k == 0) return;
    const Vec3<F> stored = gather3<F>(frame.gaussians.harmonics, row * frame.coefficients + k);
    d_sight += slope * dot(stored, d_raw);
  });
  F d_distance = -dot(d_sight, sight) * inverse_distance;
  d_sight = d_sight * inverse_distance;

  const Vec3<F>&on = d.stretch_diagonal, &off = d.stretch_across;
  const Triad<F> turned = {{on.x, off.z, off.y}, {off.z, on.y, off.x}, {off.y, off.x, on.z}};
  const Whitening<F> whitening = whitening_of(g);
  const Triad<F>& q = whitening.turn;
  const Triad<F> spans = {g.axes.x * g.scales.x, g.axes.y * g.scales.y, g.axes.z * g.scales.z};
  Triad<F> d_axes;
  Vec3<F> torque = {zero, zero, zero};
  for (int i = 0; i < 3; ++i) {
    const F inverse_scale = inverse(g.scales[i]), own = g.own_scales[i] * inverse_scale;
    const F blur = inverse_scale * frame.settings->blur;
    const Vec3<F> stretch = combine(q, dots(turned, {q.x[i], q.y[i], q.z[i]}));
    out.log_scales[i] =
        select(magnitude(g.log_scales[i]) < kMaxLogScale, -stretch[i] * own * own, zero);
    d_distance -= stretch[i] * blur * blur * g.centre.distance;
    d_axes[i] = combine(spans, stretch) * inverse_scale;
    torque += cross(g.own_axes[i], combine(g.body.rotation, d_axes[i]));
  }
  out.rotation = torque_backward(g.rotation, g.inverse_rotation_norm, torque);

  const Vec3<F> d_velocity = -whitening.shear.transposed_times(d.drift);
  const Vec3<F> d_position = dots(g.body.rotation, d_sight) -
                             whitening.shear.transposed_times(d.offset) +
                             g.centre.position * (d_distance * inverse_distance);
  const Vec3<F> d_arm = d_position + cross(d_velocity, g.body.spin);
  out.mean = combine(g.body.rotation, d_arm);
  out.body.position = d_position;
  out.body.velocity = d_velocity;
  out.body.spin = cross(g.centre.arm, d_velocity);
  for (int r = 0; r < 3; ++r) {
    out.body.rotation[r] = g.mean * d_arm[r] + d_sight * g.centre.position[r] +
                           combine(g.own_axes, {d_axes.x[r], d_axes.y[r], d_axes.z[r]});
  }
  return out;
}

}  // namespace simuli
