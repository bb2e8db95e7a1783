// Bends a body's Gaussians by a lattice. Twin: `bend` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/entry.h"

namespace simuli {

// Nodes along a body's length, width and height. simuli_jax/scene/bending.py holds the same.
constexpr int kLatticeX = 3, kLatticeY = 2, kLatticeZ = 5;
constexpr int kLatticeNodes = kLatticeX * kLatticeY * kLatticeZ;

struct BentRows {
  const float* means;      // [rows, 3]
  const int32_t* body_of;  // [rows]
  const float* scales;     // [body_count, 3]: one over a lattice's extent; zero for a rigid body
  int32_t body_count;

  // The background, which is rigid, stands in for a body that is not there.
  template <class F>
  SIMULI_FN IntsOf<F> body_at(int64_t row) const {
    const IntsOf<F> body = Lanes<F>::load(body_of + row);
    return select(is_index<F>(body, body_count), body, IntsOf<F>(0));
  }

  // Calls visit(node, weight) for the eight nodes around each mean.
  template <class F, class Visit>
  SIMULI_FN void for_each_node(IntsOf<F> body, const Vec3<F>& mean, Visit visit) const {
    const Vec3<F> scale = gather3<F>(scales, body);
    IntsOf<F> node = body;
    Vec3<F> share;
    for (int c = 0; c < 3; ++c) {
      const int32_t nodes = c == 0 ? kLatticeX : c == 1 ? kLatticeY : kLatticeZ;
      const F place = clamp(mean[c] * scale[c] + 0.5f, 0.f, 1.f) * as_float(nodes - 1);
      const IntsOf<F> cell = cell_of(place, nodes - 1);
      node = node * nodes + cell, share[c] = place - as_float(cell);
    }
    for (int corner = 0; corner < 8; ++corner) {
      const int x = corner >> 2, y = corner >> 1 & 1, z = corner & 1;
      const F weight = (x ? share.x : 1.f - share.x) * (y ? share.y : 1.f - share.y) *
                       (z ? share.z : 1.f - share.z);
      visit(node + ((x * kLatticeY + y) * kLatticeZ + z), select(scale.x > 0.f, weight, F(0.f)));
    }
  }
};

struct Bend {
  BentRows rows;
  const float* lattices;  // [body_count, kLatticeNodes, 3]
  float* bent;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    const IntsOf<F> body = rows.body_at<F>(i);
    const Vec3<F> mean = gather3<F>(rows.means, Lanes<F>::iota() + int32_t(i));
    Vec3<F> sum = mean;
    if (any(as_float(body) > 0.f) && any(gather(rows.scales, body * 3) > 0.f)) {
      rows.for_each_node(body, mean, [&](IntsOf<F> node, F weight) {
        sum += gather3<F>(lattices, node) * weight;
      });
    }
    store_triples(bent + 3 * i, sum);
  }
};

struct BendBackward {
  BentRows rows;
  const float* cotangents;

  SIMULI_FN bool adds(int64_t i) const {
    const int32_t body = rows.body_at<float>(i);
    return body > 0 && rows.scales[3 * body] > 0;
  }

  template <class Add>
  SIMULI_FN void scatter(int64_t i, Add add) const {
    rows.for_each_node(rows.body_at<float>(i), splat3<float>(rows.means + 3 * i),
                       [&](int32_t node, float weight) {
                         add(3 * node, splat3<float>(cotangents + 3 * i) * weight);
                       });
  }
};

}  // namespace simuli
