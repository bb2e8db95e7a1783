// Three-vectors, matrices and rotations over lanes.
#pragma once

#include "core/lanes.h"

namespace simuli {

template <class F>
struct Vec3 {
  F x, y, z;

  SIMULI_FN F& operator[](int i) { return i == 0 ? x : i == 1 ? y : z; }
  SIMULI_FN const F& operator[](int i) const { return i == 0 ? x : i == 1 ? y : z; }
  SIMULI_FN Vec3 operator+(const Vec3& b) const { return {x + b.x, y + b.y, z + b.z}; }
  SIMULI_FN Vec3 operator-(const Vec3& b) const { return {x - b.x, y - b.y, z - b.z}; }
  SIMULI_FN Vec3 operator-() const { return {-x, -y, -z}; }
  SIMULI_FN Vec3 operator*(F s) const { return {x * s, y * s, z * s}; }
  SIMULI_FN void operator+=(const Vec3& b) { *this = *this + b; }
};

template <class F>
SIMULI_FN Vec3<F> splat3(const float* p) {
  return {F(p[0]), F(p[1]), F(p[2])};
}

// Rows of one, three and four floats. A back end may specialise these.
template <class F, class I>
SIMULI_FN F gather1(const float* p, I row) {
  return gather(p, row);
}

template <class F, class I>
SIMULI_FN Vec3<F> gather3(const float* p, I row) {
  const I at = row * 3;
  return {gather(p, at), gather(p + 1, at), gather(p + 2, at)};
}

// This share of the way from a row of three floats to the next. A back end may specialise it.
template <class F, class I>
SIMULI_FN Vec3<F> gather_between(const float* p, I row, F share) {
  const Vec3<F> from = gather3<F>(p, row);
  return from + (gather3<F>(p + 3, row) - from) * share;
}

SIMULI_FN void store3(float* p, int64_t row, const Vec3<float>& v) {
  p[3 * row] = v.x, p[3 * row + 1] = v.y, p[3 * row + 2] = v.z;
}

// One triple a lane, one after another. A back end with more lanes than one specialises this.
template <class F>
SIMULI_FN void store_triples(float* p, const Vec3<F>& v) {
  store3(p, 0, v);
}

template <class F>
SIMULI_FN F dot(const Vec3<F>& a, const Vec3<F>& b) {
  return a.x * b.x + (a.y * b.y + a.z * b.z);  // in this order a z of one saves a product
}

template <class F>
SIMULI_FN F length(const Vec3<F>& a) {
  return root(dot(a, a));
}

template <class F>
SIMULI_FN F taxicab_length(const Vec3<F>& a) {
  return magnitude(a.x) + magnitude(a.y) + magnitude(a.z);
}

template <class F>
SIMULI_FN F largest(const Vec3<F>& a) {
  return greater(greater(a.x, a.y), a.z);
}

template <class F>
SIMULI_FN Vec3<F> cross(const Vec3<F>& a, const Vec3<F>& b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// Three vectors. Each use says whether they are rows or columns.
template <class F>
using Triad = Vec3<Vec3<F>>;

template <class F>
SIMULI_FN Vec3<F> dots(const Triad<F>& m, const Vec3<F>& v) {
  return {dot(m.x, v), dot(m.y, v), dot(m.z, v)};
}

template <class F>
SIMULI_FN Vec3<F> combine(const Triad<F>& m, const Vec3<F>& v) {
  return m.x * v.x + m.y * v.y + m.z * v.z;
}

template <class F>
struct Quaternion {
  F w;
  Vec3<F> v;
};

template <class F, class I>
SIMULI_FN Quaternion<F> gather4(const float* p, I row) {
  const I at = row * 4;
  return {gather(p, at), {gather(p + 1, at), gather(p + 2, at), gather(p + 3, at)}};
}

// The columns of a unit quaternion's rotation matrix.
template <class F>
SIMULI_FN Triad<F> columns_of(const Quaternion<F>& q) {
  const F w = q.w, x = q.v.x, y = q.v.y, z = q.v.z;
  return {{1.f - 2.f * (y * y + z * z), 2.f * (x * y + w * z), 2.f * (x * z - w * y)},
          {2.f * (x * y - w * z), 1.f - 2.f * (x * x + z * z), 2.f * (y * z + w * x)},
          {2.f * (x * z + w * y), 2.f * (y * z - w * x), 1.f - 2.f * (x * x + y * y)}};
}

// The gradient of a stored quaternion, from that of a small turn. A unit quaternion turned by a
// small vector r changes by (0, r) q / 2.
template <class F>
SIMULI_FN Quaternion<F> torque_backward(const Quaternion<F>& unit, F inverse_norm, Vec3<F> torque) {
  torque = torque * (2.f * inverse_norm);
  return {-dot(torque, unit.v), torque * unit.w + cross(torque, unit.v)};
}

// What a small rotation vector adds to v, in Cayley's form: a true rotation with no trigonometry.
template <class F>
SIMULI_FN Vec3<F> turning(const Vec3<F>& v, const Vec3<F>& rotation) {
  const Vec3<F> once = cross(rotation, v);
  return (once + cross(rotation, once) * F(0.5f)) * inverse(1.f + 0.25f * dot(rotation, rotation));
}

template <class F>
SIMULI_FN Vec3<F> turn(const Vec3<F>& v, const Vec3<F>& rotation) {
  return v + turning(v, rotation);
}

}  // namespace simuli
