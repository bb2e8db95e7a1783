// A Gaussian over a square of pixels, as polynomials of the pixel.
//
// Across a square, a ray's place in the flat chart and its time are nearly planes. A ray's squared
// distance from a Gaussian is then one quadratic over another, which additions can step from row to
// row, and the pixels within reach lie in a conic. Each fit bounds its own error.
#pragma once

#include "core/entry.h"

namespace simuli {

constexpr int kSquarePixels = 32;  // along a side. simuli_jax/sensors/squares.py holds the same.
// In deviations: a fit serves if no ray's distance can be further off.
constexpr float kFitTolerance = 0.01f;

// (u, v, time) at a square's first pixel, and their change from one pixel to the next.
struct RayPlanes {
  Vec3<float> first, across, down;
  float misfit;  // no ray's u or v is further from its plane

  template <class F>
  SIMULI_FN Vec3<F> at(F x, F y) const {
    const auto plane = [&](int i) { return first[i] + across[i] * x + down[i] * y; };
    return {plane(0), plane(1), plane(2)};
  }

  // Of the rays as the sensor's spin turns them. The turn is nearly quadratic over a square.
  SIMULI_FN RayPlanes turned(const float* spin) const {
    constexpr float kHalf = 0.5f * (kSquarePixels - 1);
    const auto shift = [&](float x, float y) {
      const Vec3<float> p = at(kHalf + kHalf * x, kHalf + kHalf * y);
      const Vec3<float> by = turning<float>({p.x, p.y, 1.f}, splat3<float>(spin) * p.z);
      return Vec3<float>{by.x - p.x * by.z, by.y - p.y * by.z, 0.f} * inverse(1.f + by.z);
    };
    const Vec3<float> middle = shift(0, 0), a = shift(-1, -1), b = shift(1, -1);
    const Vec3<float> c = shift(-1, 1), d = shift(1, 1), left = shift(-1, 0), right = shift(1, 0);
    const Vec3<float> x = (right - left) * 0.5f, y = (c + d - a - b) * 0.25f;
    const Vec3<float> xx = (left + right) * 0.5f - middle, xy = (a + d - b - c) * 0.25f;
    const Vec3<float> yy = (a + b + c + d) * 0.25f - middle - xx;
    const auto bend = [&](int i) { return magnitude(xx[i]) + magnitude(xy[i]) + magnitude(yy[i]); };
    return {first + middle - x - y, across + x * (1 / kHalf), down + y * (1 / kHalf),
            1.1f * (misfit + greater(bend(0), bend(1)))};
  }

  // The pixels across and down that a step of one in u and in v leads.
  SIMULI_FN ChartPoint<float> to_x() const { return {down.y / area(), -down.x / area()}; }
  SIMULI_FN ChartPoint<float> to_y() const { return {-across.y / area(), across.x / area()}; }
  SIMULI_FN float area() const { return across.x * down.y - across.y * down.x; }
};

// A square's pixels from `first` to `last`, along one side.
template <class F>
struct Extent {
  F first, last;

  SIMULI_FN F middle() const { return 0.5f * (first + last); }
  SIMULI_FN F half() const { return 0.5f * (last - first); }
  SIMULI_FN F nearest_to(F x) const { return lesser(greater(x, first), last); }
  // The whole pixels of it that lie from `low` to `high`. A NaN cuts nothing off.
  SIMULI_FN Extent within(F low, F high) const {
    return {nearest(lesser(greater(low + 0.49f, first), F(kSquarePixels))),
            nearest(greater(lesser(high - 0.49f, last), F(-1.f)))};
  }
};

// The pixels under a footprint, along the side that `to` leads to.
template <class F>
SIMULI_FN Extent<F> extent_under(const RayPlanes& planes, ChartPoint<float> to,
                                 const Footprint<F>& f, MaskOf<F> trusted) {
  const F middle = (f.u - planes.first.x) * to.u + (f.v - planes.first.y) * to.v;
  const F half =
      (f.half_u + planes.misfit) * magnitude(to.u) + (f.half_v + planes.misfit) * magnitude(to.v);
  return Extent<F>{0.f, kSquarePixels - 1.f}.within(select(trusted, middle - half, F(0.f)),
                                                    select(trusted, middle + half, F(1e9f)));
}

// A quadratic's values at equal steps.
template <class F>
struct Stepper {
  F value, step, bend;

  SIMULI_FN void advance() { value += step, step += bend; }
};

template <class F>
struct Quadratic {
  F one, x, y, xx, xy, yy;

  // The squared length of middle + x across + y down.
  static SIMULI_FN Quadratic of(const Vec3<F>& middle, const Vec3<F>& across, const Vec3<F>& down) {
    return {dot(middle, middle), 2.f * dot(middle, across), 2.f * dot(middle, down),
            dot(across, across), 2.f * dot(across, down),   dot(down, down)};
  }
  SIMULI_FN Quadratic operator*(F s) const {
    return {one * s, x * s, y * s, xx * s, xy * s, yy * s};
  }
  SIMULI_FN Quadratic operator-(const Quadratic& b) const {
    return {one - b.one, x - b.x, y - b.y, xx - b.xx, xy - b.xy, yy - b.yy};
  }

  SIMULI_FN Stepper<F> down_from(F at_x, F at_y, float rows) const {
    const F slope = y + xy * at_x + yy * at_y;
    return {one + at_x * (x + xx * at_x) + at_y * slope, (slope + yy * (at_y + rows)) * rows,
            yy * (2 * rows * rows)};
  }
};

// `quick_bell` takes squared deviations times this, which spares it a product.
constexpr float kBellScale = 0.0319985f;

// exp(-square / 2), good to 5e-5 from 0 to 9: a cubic for its eighth root.
template <class F>
SIMULI_FN F quick_bell(F scaled_square) {
  const F s = scaled_square;
  F y = ((1.8789409f - s) * s - 1.9523962f) * s + 1.f;
  y = y * y, y = y * y;
  return y * y;
}

// `above` over `below` is a ray's squared distance as `quick_bell` takes it. Both count pixels
// from (x, y).
template <class F>
struct Fit {
  Quadratic<F> above, below;
  F x, y;
  F error;      // in deviations
  F clearance;  // if positive, no ray passes closest before its near limit

  SIMULI_FN MaskOf<F> serves() const { return (error < kFitTolerance) & (clearance > 0.f); }
};

// `planes` are of the turned rays.
template <class F>
SIMULI_FN Fit<F> fit_of(const Splat<F>& splat, const RayPlanes& planes, const Extent<F>& columns,
                        const Extent<F>& rows) {
  const F half_x = columns.half(), half_y = rows.half(), zero = 0.f;
  const Vec3<F> ray = planes.at(columns.middle(), rows.middle());
  const Vec3<F> start = splat.offset + splat.drift * ray.z;
  const Vec3<F> middle = splat.whiten * Vec3<F>{ray.x, ray.y, 1.f};
  const auto whitened = [&](const Vec3<float>& d) {
    return Vec3<F>{splat.whiten.xx * d.x + splat.whiten.xy * d.y, splat.whiten.yy * d.y, zero};
  };
  const Vec3<F> across = whitened(planes.across), down = whitened(planes.down);
  const Vec3<F> by_x = cross(start, across), by_y = cross(start, down);
  const Vec3<F> by_time = cross(splat.drift, middle);
  const Quadratic<F> below = Quadratic<F>::of(middle, across, down);
  const Quadratic<F> above = Quadratic<F>::of(
      cross(start, middle), by_x + by_time * planes.across.z, by_y + by_time * planes.down.z);

  // The fit leaves out the rays' misfit, the product of the changes in time and direction, and
  // rounding. All but the last count in lengths of the direction, at its shortest.
  const auto at_most = [&](F x, F y) { return magnitude(x) * half_x + magnitude(y) * half_y; };
  const F swing = at_most(taxicab_length(across), taxicab_length(down)), norm = root(below.one);
  const F shortest = greater(norm - 0.5f * at_most(below.x, below.y) * inverse(norm), F(1.f));
  const ChartPoint<float> to_x = planes.to_x(), to_y = planes.to_y();
  const F reach = root(splat.reach_squared);
  const auto off = [&](ChartPoint<float> to, const Vec3<F>& by, const Vec3<F>& turn) {
    return planes.misfit * (magnitude(to.u) + magnitude(to.v)) *
           (length(by) + reach * taxicab_length(turn));
  };
  const F travel = length(splat.drift) * at_most(planes.across.z, planes.down.z);
  const F per_length = inverse(shortest);
  const F misfit = (off(to_x, by_x, across) + off(to_y, by_y, down) + travel * swing) * per_length;
  const F steepest = (above.xx + above.yy) * per_length * per_length * splat.sharpness;
  const F rounding = 2e-7f * steepest * (half_x * half_x + half_y * half_y);

  const F longest = norm + swing;
  const F ahead = -dot(start, middle) - at_most(dot(start, across), dot(start, down));
  return {above * (splat.sharpness * kBellScale),
          below,
          columns.middle(),
          rows.middle(),
          misfit * root(splat.sharpness) + rounding,
          ahead - longest * (travel + 1.1f * kNear * longest)};
}

// Bounds the pixels that may be within a Gaussian's reach: in the column x, they lie within the
// root of h0 + h1 x + h2 x² of the line y = level + slope x.
template <class F>
class Outline {
 public:
  SIMULI_FN Outline(const Splat<F>& splat, const Fit<F>& fit, const Extent<F>& columns,
                    const Extent<F>& rows)
      : columns_(columns), rows_(rows), x_(fit.x) {
    const F reach = root(splat.reach_squared * splat.sharpness) + fit.error + 2e-3f;
    const Quadratic<F> q = fit.above - fit.below * (reach * reach * kBellScale);
    const F scale = inverse(q.yy), level = -0.5f * q.y * scale;
    // Else it is open above and below, and the whole extent must do.
    is_closed_ = q.yy > 0.01f * fit.above.yy;
    level_ = level + fit.y, slope_ = -0.5f * q.xy * scale;
    // Widened, where it need be, to an ellipse that is not so long as to lose precision.
    const F h2 = slope_ * slope_ - q.xx * scale;
    h2_ = lesser(h2, F(-1e-4f));
    h1_ = 2.f * level * slope_ - q.x * scale;
    h0_ = level * level - q.one * scale + (h2 - h2_) * columns.half() * columns.half();
    const F per_h2 = inverse(h2_);
    centre_ = -0.5f * h1_ * per_h2;
    const F half_width_squared = greater((h0_ + 0.5f * h1_ * centre_) * -per_h2, F(0.f));
    lean_ = slope_ * root(half_width_squared * inverse(slope_ * slope_ - h2_));
  }

  // Its rows in the columns from `left` to `right`. There may be none.
  SIMULI_FN Extent<F> rows_between(float left, float right) const {
    const Extent<F> x = {greater(columns_.first, F(left)) - x_,
                         lesser(columns_.last, F(right)) - x_};
    const auto squared_half = [&](F at) { return h0_ + at * (h1_ + at * h2_); };
    const auto half = [&](F at) { return root(greater(squared_half(at), F(0.f))); };
    const F top = x.nearest_to(centre_ - lean_), bottom = x.nearest_to(centre_ + lean_);
    const F far = 1e9f, low = level_ + slope_ * top - half(top);
    const F high = select(squared_half(x.nearest_to(centre_)) < 0.f, -far,
                          level_ + slope_ * bottom + half(bottom));
    return rows_.within(select(is_closed_, low, -far),
                        select(x.first <= x.last, select(is_closed_, high, far), -far));
  }

 private:
  Extent<F> columns_, rows_;
  MaskOf<F> is_closed_;
  F x_, level_, slope_, h0_, h1_, h2_;
  F centre_, lean_;  // the x of its centre, and from there to that of its lowest point
};

}  // namespace simuli
