// Adds the gradient of the penalties on Gaussians, for the rows that a frame saw.
// Twin: `add_penalties` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/linear.h"

namespace simuli {

struct PenaltyWeights {
  float scale, opacity, entropy, anchor, surface;
};

struct AddPenalties {
  float *d_means, *d_rotations, *d_log_scales, *d_opacity_logits;  // updated in place
  const float *means, *rotations, *log_scales, *opacity_logits;
  const float* anchors;  // [rows, 3]; NaN for none
  const float* normals;  // [rows, 3]: of the surface at each anchor, or zero
  const float* seen;     // [rows]
  const PenaltyWeights* weights;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    const MaskOf<F> is_seen = Lanes<F>::load(seen + i) > 0.f;
    if (!any(is_seen)) return;
    const IntsOf<F> row = Lanes<F>::iota() + int32_t(i);
    const F zero = 0.f, logit = Lanes<F>::load(opacity_logits + i);
    const F opacity = inverse(1.f + exponential(-logit));
    const F d_logit = opacity * (1.f - opacity) * (weights->opacity - logit * weights->entropy);
    store(d_opacity_logits + i,
          Lanes<F>::load(d_opacity_logits + i) + select(is_seen, d_logit, zero));

    const Vec3<F> away = gather3<F>(means, row) - gather3<F>(anchors, row);
    const F distance_squared = dot(away, away), pull = inverse_root(distance_squared + 1e-8f);
    const Vec3<F> logs = gather3<F>(log_scales, row);
    Vec3<F> d_mean = gather3<F>(d_means, row), d_logs = gather3<F>(d_log_scales, row);
    for (int c = 0; c < 3; ++c) {
      d_mean[c] +=
          select(is_seen & (distance_squared >= 0.f), away[c] * pull * weights->anchor, zero);
      d_logs[c] += select(is_seen, exponential(logs[c]) * (weights->scale / 3), zero);
    }
    const Vec3<F> normal = gather3<F>(normals, row);
    const MaskOf<F> on_surface = is_seen & (distance_squared >= 0.f) & (dot(normal, normal) > 0.f);
    if (any(on_surface)) flatten(i, on_surface, normal, away, logs, d_mean, d_logs);
    store_triples(d_means + 3 * i, d_mean);
    store_triples(d_log_scales + 3 * i, d_logs);
  }

  // The penalty is the mean's height over the surface plus the deviation along its normal.
  template <class F>
  SIMULI_FN void flatten(int64_t i, MaskOf<F> wanted, const Vec3<F>& normal, const Vec3<F>& away,
                         const Vec3<F>& logs, Vec3<F>& d_mean, Vec3<F>& d_logs) const {
    const auto add = [&](F& sum, F slope) {
      sum += select(wanted, slope * weights->surface, F(0.f));
    };
    const auto [w, v] = gather4<F>(rotations, Lanes<F>::iota() + int32_t(i));
    const F unit = inverse_root(w * w + dot(v, v)), height = dot(normal, away);
    const Quaternion<F> rotation = {w * unit, v * unit};
    const Triad<F> axes = columns_of(rotation);
    const Vec3<F> along = dots(axes, normal);
    Vec3<F> pull;
    for (int c = 0; c < 3; ++c) pull[c] = exponential(2.f * logs[c]) * along[c];
    pull = pull * inverse_root(dot(pull, along) + 1e-8f);
    const F side = height * inverse_root(height * height + 1e-8f);
    for (int c = 0; c < 3; ++c)
      add(d_mean[c], normal[c] * side), add(d_logs[c], pull[c] * along[c]);

    const Quaternion<F> slope = torque_backward(rotation, unit, cross(combine(axes, pull), normal));
    float lanes[4][Lanes<F>::kCount];
    for (int c = 0; c < 4; ++c) {
      F sum = 0.f;
      add(sum, c == 0 ? slope.w : slope.v[c - 1]);
      store(lanes[c], sum);
    }
    for (int k = 0; k < 4 * Lanes<F>::kCount; ++k) d_rotations[4 * i + k] += lanes[k % 4][k / 4];
  }
};

}  // namespace simuli
