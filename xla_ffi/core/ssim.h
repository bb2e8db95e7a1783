// SSIM and its gradient in four passes. Twin: `ssim_map` in simuli_jax/rendering/reference.py.
//
// An image is one flat run of floats, and a window is known by its first. Windows that wrap past
// the end of a row are computed like any other; their weight is zero.
#pragma once

#include "core/lanes.h"

namespace simuli {

constexpr int kWindow = 11, kSsimPlanes = 7;

// A Gaussian of deviation 1.5.
SIMULI_FN constexpr float window_tap(int k) {
  const int d = k < 5 ? 5 - k : k - 5;
  return d == 0   ? 0.26601172f
         : d == 1 ? 0.21300554f
         : d == 2 ? 0.10936069f
         : d == 3 ? 0.03600077f
         : d == 4 ? 0.00759876f
                  : 0.00102838f;
}

template <class F>
SIMULI_FN F window_sum(const float* p, int64_t step) {
  F sum = 0.f;
  for (int k = 0; k < kWindow; ++k) sum += Lanes<F>::load(p + k * step) * window_tap(k);
  return sum;
}

struct Ssim {
  const float *image, *target, *weights;
  float *scores, *gradient;  // weight times SSIM, and the gradient of its sum
  int64_t size, row;         // floats in the image and in a row of it
  float* planes;             // kSsimPlanes of plane_size()

  constexpr int64_t margin() const { return (kWindow - 1) * (row + 3); }
  constexpr int64_t plane_size() const { return size + margin(); }
  constexpr int64_t across_count() const { return size - (kWindow - 1) * 3; }
  constexpr int64_t window_count() const { return size - margin(); }
  constexpr float* moment(int i) const { return planes + i * plane_size(); }
  // Slopes have margin() zeros on either side.
  constexpr float* slope(int i) const { return planes + (4 + i) * plane_size() + margin(); }
};

struct SsimAcross {
  Ssim s;
  template <class F>
  SIMULI_FN void at(int64_t i) const {
    F sums[4] = {0.f, 0.f, 0.f, 0.f};
    for (int k = 0; k < kWindow; ++k) {
      // Centred on grey, so that variances lose less to cancellation.
      const F x = Lanes<F>::load(s.image + i + 3 * k) - 0.5f;
      const F y = Lanes<F>::load(s.target + i + 3 * k) - 0.5f;
      const F wx = x * window_tap(k), wy = y * window_tap(k);
      sums[0] += wx, sums[1] += wy, sums[2] += wx * x + wy * y, sums[3] += wx * y;
    }
    for (int m = 0; m < 4; ++m) store(s.moment(m) + i, sums[m]);
  }
};

struct SsimScore {
  Ssim s;
  template <class F>
  SIMULI_FN void at(int64_t i) const {
    const F x = window_sum<F>(s.moment(0) + i, s.row), y = window_sum<F>(s.moment(1) + i, s.row);
    const F mean_x = x + 0.5f, mean_y = y + 0.5f, weight = Lanes<F>::load(s.weights + i);
    const F per_light = inverse(mean_x * mean_x + mean_y * mean_y + 1e-4f);
    const F per_spread = inverse(window_sum<F>(s.moment(2) + i, s.row) - x * x - y * y + 9e-4f);
    const F light = (2.f * mean_x * mean_y + 1e-4f) * per_light;
    const F shape = (2.f * (window_sum<F>(s.moment(3) + i, s.row) - x * y) + 9e-4f) * per_spread;
    store(s.scores + i, weight * light * shape);
    const F d_product = 2.f * weight * light * per_spread, d_square = -d_product * shape;
    const F d_light = 2.f * weight * shape * (mean_y - light * mean_x) * per_light;
    store(s.slope(0) + i, d_light - d_square * x - d_product * y);
    store(s.slope(1) + i, d_square);
    store(s.slope(2) + i, d_product);
  }
};

struct SsimSpreadDown {
  Ssim s;
  template <class F>
  SIMULI_FN void at(int64_t i) const {
    for (int m = 0; m < 3; ++m) {
      store(s.moment(m) + i, window_sum<F>(s.slope(m) + i - s.margin(), s.row));
    }
  }
};

struct SsimSpreadAcross {
  Ssim s;
  template <class F>
  SIMULI_FN void at(int64_t i) const {
    const F x = Lanes<F>::load(s.image + i) - 0.5f, y = Lanes<F>::load(s.target + i) - 0.5f;
    store(s.gradient + i, window_sum<F>(s.moment(0) + i, 3) +
                              x * window_sum<F>(s.moment(1) + i, 3) +
                              y * window_sum<F>(s.moment(2) + i, 3));
  }
};

// The back end gives for_each(count, pass) and clear(floats, count).
template <class ForEach, class Clear>
void run_ssim(const Ssim& s, ForEach for_each, Clear clear) {
  for_each(s.across_count(), SsimAcross{s});
  for_each(s.window_count(), SsimScore{s});
  clear(s.scores + s.window_count(), s.margin());
  for (int m = 0; m < 3; ++m) {
    clear(s.slope(m) - s.margin(), s.margin());
    clear(s.slope(m) + s.window_count(), s.margin());
  }
  for_each(s.size + (kWindow - 1) * 3, SsimSpreadDown{s});
  for_each(s.size, SsimSpreadAcross{s});
}

}  // namespace simuli
