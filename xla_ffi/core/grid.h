// A bilateral grid of affine colour maps. Twin: `slice_grid` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/linear.h"

namespace simuli {

// A cell holds what red, green, blue and 1 each add to the output. Those four triples are padded
// to four floats, the back end's `Quad`, so that they load as vectors.
struct Grid {
  const float* cells;    // [rows, columns, levels, 4, 4]
  const float* colours;  // [height, width, 3]
  int32_t rows, columns, levels, height, width;

  constexpr int64_t pixels() const { return int64_t{height} * width; }
  constexpr int64_t floats() const { return int64_t{16} * rows * columns * levels; }
};

template <class F>
SIMULI_FN F luma_of(const Vec3<F>& rgb) {
  return 0.299f * rgb.x + 0.587f * rgb.y + 0.114f * rgb.z;
}

// Calls visit(node, weight) for each of `count` nodes next to which some lane's x lies.
template <class F, class Visit>
SIMULI_FN void for_each_tent(F x, int32_t count, Visit visit) {
  const int32_t last = cell_of(-least(-x), count - 1) + 1;
  for (int32_t node = cell_of(least(x), count - 1); node <= last; ++node) {
    visit(node, greater(1.f - magnitude(x - as_float(node)), F(0.f)));
  }
}

template <class Quad>
struct GridSlice : Grid {
  float rows_per_pixel = (rows - 1.f) / height, columns_per_pixel = (columns - 1.f) / width;

  struct Place {
    int32_t cell;
    float down, right, up, level_per_luma;
  };

  SIMULI_FN Place place_of(int32_t pixel) const {
    const float* rgb = colours + 3 * int64_t{pixel};
    const float luma = luma_of(splat3<float>(rgb));
    const int32_t line = uint32_t(pixel) / uint32_t(width);
    const float y = (line + 0.5f) * rows_per_pixel;
    const float x = (pixel - line * width + 0.5f) * columns_per_pixel;
    const float z = clamp(luma, 0.f, 1.f) * (levels - 1);
    const int32_t row = cell_of(y, rows - 1), column = cell_of(x, columns - 1);
    const int32_t level = cell_of(z, levels - 1);
    return {(row * columns + column) * levels + level, y - row, x - column, z - level,
            luma > 0 && luma < 1 ? levels - 1.f : 0.f};
  }

  // Calls visit(first float of the lower level's cell, weight) for the four corners in the image.
  template <class Visit>
  SIMULI_FN void for_each_corner(const Place& p, Visit visit) const {
    const int32_t at = 16 * p.cell, across = 16 * levels, below = across * columns;
    visit(at, (1 - p.down) * (1 - p.right));
    visit(at + across, (1 - p.down) * p.right);
    visit(at + below, p.down * (1 - p.right));
    visit(at + below + across, p.down * p.right);
  }

  // The maps at the level below and the level above.
  SIMULI_FN void maps_at(const Place& p, Quad (&maps)[8]) const {
    for (int k = 0; k < 8; ++k) maps[k] = Quad::zero();
    for_each_corner(p, [&](int32_t at, float weight) {
      for (int k = 0; k < 8; ++k) maps[k] = maps[k] + Quad::load(cells + at + 4 * k) * weight;
    });
  }

  static SIMULI_FN Quad apply(const Quad* map, const float* rgb) {
    return map[0] * rgb[0] + map[1] * rgb[1] + map[2] * rgb[2] + map[3];
  }
};

// Neighbouring pixels lie between the same few cells, so lanes share each cell's load, and a tent
// weighs it for each of them.
template <class Quad>
struct SliceGrid {
  GridSlice<Quad> grid;
  float* mapped;

  template <class F>
  SIMULI_FN void at(int64_t pixel) const {
    const Vec3<F> rgb = gather3<F>(grid.colours, Lanes<F>::iota() + int32_t(pixel));
    const int32_t line = uint32_t(pixel) / uint32_t(grid.width);
    const F along = as_float(Lanes<F>::iota() + (int32_t(pixel) - line * grid.width)) + 0.5f;
    const F lines_on = as_float(truncated(along * inverse(F(as_float(grid.width)))));
    const F y = (lines_on + (line + 0.5f)) * grid.rows_per_pixel;
    const F x = (along - lines_on * as_float(grid.width)) * grid.columns_per_pixel;
    const F z = clamp(luma_of(rgb), 0.f, 1.f) * (grid.levels - 1.f);

    Vec3<F> map[4] = {};
    for_each_tent(y, grid.rows, [&](int32_t row, F down) {
      for_each_tent(x, grid.columns, [&](int32_t column, F across) {
        const float* cells = grid.cells + 16 * (row * grid.columns + column) * grid.levels;
        for_each_tent(z, grid.levels, [&](int32_t level, F up) {
          for (int k = 0; k < 4; ++k) {
            map[k] += splat3<F>(cells + 16 * level + 4 * k) * (down * across * up);
          }
        });
      });
    });
    store_triples(mapped + 3 * pixel, combine({map[0], map[1], map[2]}, rgb) + map[3]);
  }
};

template <class Quad>
struct SliceGridBackward {
  GridSlice<Quad> slice;
  const float* cotangents;
  float* colour_gradients;

  SIMULI_FN bool adds(int64_t) const { return true; }

  template <class Add>
  SIMULI_FN void scatter(int64_t pixel, Add add) const {
    const auto place = slice.place_of(int32_t(pixel));
    const float *rgb = slice.colours + 3 * pixel, *given = cotangents + 3 * pixel;
    const Quad d = Quad::of(given[0], given[1], given[2]);
    const auto along = [&](const Quad& q) { return q[0] * d[0] + q[1] * d[1] + q[2] * d[2]; };
    Quad maps[8];
    slice.maps_at(place, maps);
    const float d_luma =
        along(slice.apply(maps + 4, rgb) + slice.apply(maps, rgb) * -1.f) * place.level_per_luma;
    const float luma[3] = {0.299f, 0.587f, 0.114f};
    for (int c = 0; c < 3; ++c) {
      colour_gradients[3 * pixel + c] =
          along(maps[c] * (1 - place.up) + maps[4 + c] * place.up) + d_luma * luma[c];
    }
    for (int k = 0; k < 8; ++k) {
      maps[k] = d * ((k % 4 < 3 ? rgb[k % 4] : 1.f) * (k < 4 ? 1 - place.up : place.up));
    }
    slice.for_each_corner(place, [&](int32_t at, float weight) {
      for (int k = 0; k < 8; ++k) add(at + 4 * k, maps[k] * weight);
    });
  }
};

}  // namespace simuli
