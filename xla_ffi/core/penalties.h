// Adds the gradient of the penalties on Gaussians, for the rows that a frame saw.
// Twin: `add_penalties` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/linear.h"

namespace simuli {

struct PenaltyWeights {
  float scale, opacity, entropy, anchor;
};

struct AddPenalties {
  float *d_means, *d_log_scales, *d_opacity_logits;  // updated in place
  const float *means, *log_scales, *opacity_logits;
  const float* anchors;  // [rows, 3]; NaN for none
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
    store_triples(d_means + 3 * i, d_mean);
    store_triples(d_log_scales + 3 * i, d_logs);
  }
};

}  // namespace simuli
