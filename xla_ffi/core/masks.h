// Keeps an actor's id where a ray meets it in its box. Twin: `boxed_ids` in rendering/reference.py.
#pragma once

#include "core/entry.h"

namespace simuli {

// In metres. simuli_jax/rendering/types.py holds the same.
constexpr float kAlongRay = 0.5f, kOnRoad = 0.1f;

struct ActorBoxes {
  const float* bodies;  // [body_count, kBodySize]
  const float* sizes;   // [body_count, 3]
  int32_t body_count;

  // `tag` is the body at the median range. turned() gives the rays, and is asked only for actors.
  template <class F, class Turned>
  SIMULI_FN F own(F tag, F range, Turned turned) const {
    const F zero = 0.f;
    const MaskOf<F> is_actor = (tag >= 1.f) & (tag < as_float(body_count)) & (range > 0.f);
    if (!any(is_actor)) return zero;
    const IntsOf<F> index =
        truncated(select(is_actor, tag, F(-least(-select(is_actor, tag, zero)))));
    const Ray<F> ray = turned();
    const Body<F> body = load_body<F>(bodies, index);
    const Vec3<F> half = gather3<F>(sizes, index) * 0.5f, back = body.spin * -ray.time;
    const Vec3<F> arm = ray.origin - body.position - body.velocity * ray.time;
    const Vec3<F> start = combine(body.rotation, turn(arm, back));
    const Vec3<F> direction = combine(body.rotation, turn(ray.direction, back));
    F enters = zero, leaves = 1e30f;
    for (int c = 0; c < 3; ++c) {
      const F rate = inverse(select(magnitude(direction[c]) > 1e-9f, direction[c], F(1e-9f)));
      const F middle = -start[c] * rate, reach = half[c] * magnitude(rate);
      enters = greater(enters, middle - reach), leaves = lesser(leaves, middle + reach);
    }
    const F height = start.z + direction.z * range + half.z;
    const MaskOf<F> is_own = (enters < leaves) & (range > enters - kAlongRay) &
                             (range < leaves + kAlongRay) &
                             (height > lesser(F(kOnRoad), half.z * 0.5f));
    return select(is_actor & is_own, tag, zero);
  }
};

struct BoxedIds {
  RayArrays<const float> rays;
  const float *tags, *ranges;  // [ray_count]
  const float* spin;
  ActorBoxes boxes;
  float* ids;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    store(ids + i, boxes.own(Lanes<F>::load(tags + i), Lanes<F>::load(ranges + i), [&] {
      return load_ray<F>(rays, spin, Lanes<F>::iota() + int32_t(i), Bundle::kScattered);
    }));
  }
};

}  // namespace simuli
