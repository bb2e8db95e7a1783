// One ray meets one Gaussian: the response, its blending, and their gradients.
#pragma once

#include "core/frame.h"
#include "core/linear.h"

namespace simuli {

template <class F>
struct Ray {
  Vec3<F> origin, direction;
  F time;
  F near;  // kNear, in lengths of the direction
};

// What a frame's rays have in common, which spares work on each pair.
enum class Bundle {
  kScattered,  // nothing
  kCentral,    // they start at the sensor's origin
  kFlat,       // they also point ahead, so each direction can be scaled to a z of one
};

// The rays' own gradients need their directions as they were given.
constexpr Bundle unflattened(Bundle b) { return b == Bundle::kFlat ? Bundle::kCentral : b; }

// A linear map that keeps z: upper triangular, with a last entry of one.
template <class F>
struct Shear {
  F xx, xy, xz, yy, yz;

  SIMULI_FN Vec3<F> operator*(const Vec3<F>& v) const {
    return {xx * v.x + (xy * v.y + xz * v.z), yy * v.y + yz * v.z, v.z};
  }
  SIMULI_FN Vec3<F> transposed_times(const Vec3<F>& v) const {
    return {xx * v.x, xy * v.x + yy * v.y, xz * v.x + (yz * v.y + v.z)};
  }
};

// A Gaussian as compositing needs it. `whiten` makes it round, with a variance of 1 / `sharpness`,
// and there the sensor's origin lies at offset + time * drift.
template <class F>
struct Splat {
  Shear<F> whiten;
  Vec3<F> offset, drift, features;
  F opacity, tag, sharpness, reach_squared;
};

template <class F>
struct Sums {
  Vec3<F> features;
  F tag, range, opacity, median_range;
};

// Where a ray passes closest to a Gaussian's centre, in the whitened space.
template <class F>
struct Approach {
  F range, distance_squared;
  Vec3<F> direction, closest;
  F inverse_norm;  // of the direction, squared
};

template <class F>
struct Hit {
  MaskOf<F> counts;
  F range, falloff, alpha;

  SIMULI_FN Hit only(MaskOf<F> lanes) const {
    return {counts & lanes, range, falloff, select(lanes, alpha, F(0.f))};
  }
};

SIMULI_FN Bundle bundle_of(const Frame& frame) {
  const Chart& chart = *frame.tiling.chart;
  if (chart.has_origins()) return Bundle::kScattered;
  const float u = greater(-chart.u_low, chart.u_high), v = greater(-chart.v_low, chart.v_high);
  const float turned = length(splat3<float>(frame.settings->spin)) * chart.latest();
  const bool stays_ahead = (turned + frame.settings->aim_slack) * root(1 + u * u + v * v) < 0.5f;
  return chart.spherical == 0 && stays_ahead ? Bundle::kFlat : Bundle::kCentral;
}

template <class F>
SIMULI_FN Ray<F> load_ray(const RayArrays<const float>& rays, const float* spin, IntsOf<F> index,
                          Bundle bundle) {
  const F time = gather1<F>(rays.times, index);
  const Vec3<F> rotation = splat3<F>(spin) * time, zero = {0.f, 0.f, 0.f};
  const Vec3<F> d = turn(gather3<F>(rays.directions, index), rotation);
  if (bundle == Bundle::kFlat) return {zero, d * inverse(d.z), time, kNear * d.z};
  if (bundle == Bundle::kCentral) return {zero, d, time, kNear};
  return {turn(gather3<F>(rays.origins, index), rotation), d, time, kNear};
}

// Ranges along a ray count in lengths of its direction. This makes metres of them, and it makes a
// cotangent for metres into one for those lengths.
template <class F>
SIMULI_FN Sums<F> times_length(Sums<F> sums, const Ray<F>& ray, Bundle bundle) {
  if (bundle != Bundle::kFlat) return sums;
  const F length = kNear * inverse(ray.near);
  sums.range = sums.range * length, sums.median_range = sums.median_range * length;
  return sums;
}

template <class F>
SIMULI_FN Vec3<F> start_of(const Splat<F>& splat, const Ray<F>& ray, Bundle bundle) {
  const Vec3<F> start = splat.offset + splat.drift * ray.time;
  return bundle == Bundle::kScattered ? start + splat.whiten * ray.origin : start;
}

// A z that is known to be one drops out of every product when this is compiled.
template <class F>
SIMULI_FN Vec3<F> direction_of(const Splat<F>& splat, const Ray<F>& ray, Bundle bundle) {
  const Vec3<F>& d = ray.direction;
  return splat.whiten * Vec3<F>{d.x, d.y, bundle == Bundle::kFlat ? F(1.f) : d.z};
}

template <class F>
SIMULI_FN Approach<F> approach(const Splat<F>& splat, const Ray<F>& ray, Bundle bundle) {
  Approach<F> a;
  const Vec3<F> start = start_of(splat, ray, bundle);
  a.direction = direction_of(splat, ray, bundle);
  a.inverse_norm = inverse(dot(a.direction, a.direction));
  a.range = -dot(start, a.direction) * a.inverse_norm;
  const Vec3<F> rough = start + a.direction * a.range;
  a.distance_squared = dot(rough, rough);
  // For a thin Gaussian that is a small difference of large numbers; square it up again.
  a.closest = rough - a.direction * (dot(rough, a.direction) * a.inverse_norm);
  return a;
}

// The range and the distance of `approach`, each still times `norm`. With no division, it tells
// sooner whether a ray comes within reach at all.
template <class F>
struct Passing {
  F range, distance_squared, norm;

  SIMULI_FN Approach<F> divided() const {
    const F scale = inverse(norm);
    return {range * scale, distance_squared * scale};
  }
};

template <class F>
SIMULI_FN Passing<F> passing(const Splat<F>& splat, const Ray<F>& ray, Bundle bundle) {
  const Vec3<F> start = start_of(splat, ray, bundle);
  const Vec3<F> direction = direction_of(splat, ray, bundle), across = cross(start, direction);
  return {-dot(start, direction), dot(across, across), dot(direction, direction)};
}

template <class F>
SIMULI_FN MaskOf<F> within_reach(const Splat<F>& splat, const Ray<F>& ray, const Approach<F>& a) {
  return (a.distance_squared <= splat.reach_squared) & (a.range > ray.near);
}

static_assert(kMaxDistanceSquared <= 9, "`bell` holds no farther");

// A hit `counts` if it is within reach and its ray has not ended.
template <class F>
SIMULI_FN Hit<F> hit_of(const Splat<F>& splat, const Approach<F>& a, MaskOf<F> counts) {
  const F falloff = bell(a.distance_squared * splat.sharpness), zero = 0.f;
  return {counts, select(counts, a.range, zero), falloff,
          select(counts, lesser(splat.opacity * falloff, F(kMaxAlpha)), zero)};
}

// Adds a hit to a ray's sums. The median is the last hit that more than half of the light reaches.
template <class F>
SIMULI_FN void blend(const Splat<F>& splat, const Hit<F>& hit, bool pick_tags, F& transmittance,
                     Sums<F>& sums) {
  const F weight = hit.alpha * transmittance;
  sums.features += splat.features * weight;
  const MaskOf<F> is_lit = transmittance > 0.5f;
  sums.tag = pick_tags ? select(is_lit, splat.tag, sums.tag) : sums.tag + splat.tag * weight;
  sums.range += hit.range * weight;
  sums.median_range = select(is_lit, hit.range, sums.median_range);
  transmittance -= weight;
}

// After a ray's last hit. One that keeps more than half of its light has no median.
template <class F>
SIMULI_FN void end_ray(F transmittance, bool pick_tags, Sums<F>& sums) {
  const MaskOf<F> is_lit = transmittance > 0.5f;
  sums.opacity = 1.f - transmittance;
  sums.median_range = select(is_lit, F(0.f), sums.median_range);
  if (pick_tags) sums.tag = select(is_lit, F(0.f), sums.tag);
}

template <class F>
SIMULI_FN Sums<F> load_sums(const ResultArrays<const float>& arrays, IntsOf<F> index) {
  return {gather3<F>(arrays.features, index), gather1<F>(arrays.tags, index),
          gather1<F>(arrays.ranges, index), gather1<F>(arrays.opacities, index),
          gather1<F>(arrays.median_ranges, index)};
}

// These two write one ray a lane, from ray i on.
template <class F>
SIMULI_FN void store_sums(const ResultArrays<float>& arrays, int64_t i, const Sums<F>& sums) {
  store_triples(arrays.features + 3 * i, sums.features);
  store(arrays.tags + i, sums.tag);
  store(arrays.ranges + i, sums.range);
  store(arrays.opacities + i, sums.opacity);
  store(arrays.median_ranges + i, sums.median_range);
}

template <class F>
SIMULI_FN void store_ray(const RayArrays<float>& arrays, int64_t i, const Ray<F>& ray) {
  store_triples(arrays.origins + 3 * i, ray.origin);
  store_triples(arrays.directions + 3 * i, ray.direction);
  store(arrays.times + i, ray.time);
}

// What all of a ray's hits add to the loss, to first order. The backward pass goes front to back
// as the forward pass does, and takes each hit's share from this.
template <class F>
SIMULI_FN F total_share(const Sums<F>& sums, const Sums<F>& cotangent) {
  return dot(sums.features, cotangent.features) + sums.tag * cotangent.tag +
         sums.range * cotangent.range + sums.opacity * cotangent.opacity;
}

// `stretch` is the gradient for E in whiten -> (1 + E) whiten. It is symmetric, since turning the
// whitened space changes nothing, and free of the large terms that cancel in whiten's own gradient.
template <class F>
struct SplatGradient {
  Vec3<F> stretch_diagonal, stretch_across;  // xx yy zz, and yz xz xy
  Vec3<F> offset, drift, features;
  F opacity, tag;
};
constexpr int kSplatGradientSize = 17;

// An image's loss seldom has one, and the backward pass then has a fifth less to do.
template <class F>
SIMULI_FN bool has_range_gradient(const Sums<F>& cotangent) {
  const F size = magnitude(cotangent.range) + magnitude(cotangent.median_range);
  return !all(size <= 0.f);
}

// The gradient of `approach`, `hit_of` and `blend`. `ray_gradient` may be null. Without it and
// `with_ranges`, nothing is read of the hit's range, nor of the approach but its closest point.
template <class F>
SIMULI_FN void blend_backward(const Splat<F>& splat, const Ray<F>& ray, const Approach<F>& a,
                              const Hit<F>& hit, const Sums<F>& cotangent, bool with_ranges,
                              F& transmittance, F& share_behind, SplatGradient<F>& gradient,
                              Ray<F>* ray_gradient) {
  const F weight = hit.alpha * transmittance, after = transmittance - weight, zero = 0.f;
  F share = cotangent.opacity + splat.tag * cotangent.tag + dot(splat.features, cotangent.features);
  if (with_ranges) share += hit.range * cotangent.range;
  share_behind -= weight * share;
  const F d_alpha = transmittance * share - share_behind * inverse(1.f - hit.alpha);
  const F d_opacity = select(hit.counts & (hit.alpha < kMaxAlpha), d_alpha * hit.falloff, zero);

  const Vec3<F> w = a.closest;
  Vec3<F> d_start = w * (d_opacity * -(splat.opacity * splat.sharpness)), both = d_start;
  F d_along = zero;
  if (with_ranges) {
    const MaskOf<F> is_median = (transmittance > 0.5f) & (after <= 0.5f);
    const F d_range = weight * cotangent.range + select(is_median, cotangent.median_range, zero);
    d_along = -d_range * a.inverse_norm;
    const Vec3<F> slide = a.direction * d_along;
    d_start += slide, both = d_start + slide;
    gradient.stretch_across += {w.y * slide.z, w.x * slide.z, w.x * slide.y};
  }
  transmittance = after;

  gradient.stretch_diagonal += {both.x * w.x, both.y * w.y, both.z * w.z};
  gradient.stretch_across += {d_start.y * w.z, d_start.x * w.z, d_start.x * w.y};
  gradient.offset += d_start;
  gradient.drift += d_start * ray.time;
  gradient.features += cotangent.features * weight;
  gradient.opacity += d_opacity;
  gradient.tag += cotangent.tag * weight;
  if (ray_gradient) {
    ray_gradient->origin += splat.whiten.transposed_times(d_start);
    ray_gradient->direction += splat.whiten.transposed_times(d_start * hit.range + w * d_along);
    ray_gradient->time += dot(splat.drift, d_start);
  }
}

}  // namespace simuli
