// Real spherical harmonics to degree 3, in the order and signs of 3D Gaussian splatting.
#pragma once

#include "core/linear.h"

namespace simuli {

// Calls visit(k, value, gradient) for each of the first `count` basis functions. The compiler
// drops the gradients where `visit` ignores them.
template <class F, class Visit>
SIMULI_FN void for_each_harmonic(const Vec3<F>& d, int count, Visit visit) {
  using V = Vec3<F>;
  const F x = d.x, y = d.y, z = d.z, zero = 0.f, one = 1.f;
  const auto term = [&](int k, float scale, F value, const V& gradient) {
    visit(k, value * scale, gradient * F(scale));
  };
  term(0, 0.28209479f, one, V{zero, zero, zero});
  if (count < 4) return;
  term(1, -0.48860251f, y, V{zero, one, zero});
  term(2, 0.48860251f, z, V{zero, zero, one});
  term(3, -0.48860251f, x, V{one, zero, zero});
  if (count < 9) return;
  const F xx = x * x, yy = y * y, zz = z * z, xy = x * y, yz = y * z, xz = x * z;
  term(4, 1.09254843f, xy, V{y, x, zero});
  term(5, -1.09254843f, yz, V{zero, z, y});
  term(6, 0.31539157f, 2.f * zz - xx - yy, V{-2.f * x, -2.f * y, 4.f * z});
  term(7, -1.09254843f, xz, V{z, zero, x});
  term(8, 0.54627422f, xx - yy, V{2.f * x, -2.f * y, zero});
  if (count < 16) return;
  const F ring = 4.f * zz - xx - yy;
  term(9, -0.59004359f, y * (3.f * xx - yy), V{6.f * xy, 3.f * (xx - yy), zero});
  term(10, 2.89061144f, xy * z, V{yz, xz, xy});
  term(11, -0.45704580f, y * ring, V{-2.f * xy, ring - 2.f * yy, 8.f * yz});
  term(12, 0.37317633f, z * (2.f * zz - 3.f * (xx + yy)),
       V{-6.f * xz, -6.f * yz, 6.f * zz - 3.f * (xx + yy)});
  term(13, -0.45704580f, x * ring, V{ring - 2.f * xx, -2.f * xy, 8.f * xz});
  term(14, 1.44530572f, z * (xx - yy), V{2.f * xz, -2.f * yz, xx - yy});
  term(15, -0.59004359f, x * (xx - 3.f * yy), V{3.f * (xx - yy), -6.f * xy, zero});
}

}  // namespace simuli
