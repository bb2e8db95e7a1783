// A bilateral grid of affine colour maps. Twin: `slice_grid` in simuli_jax/rendering/reference.py.
#pragma once

#include "core/linear.h"

namespace simuli {

// A cell holds what red, green, blue and 1 each add to the output.
constexpr int kCellFloats = 12;

struct Grid {
  const float* cells;    // [rows, columns, levels, 4, 3]
  const float* colours;  // [height, width, 3]
  int32_t rows, columns, levels, height, width;

  constexpr int64_t pixels() const { return int64_t{height} * width; }
  constexpr float columns_per_pixel() const { return (columns - 1.f) / width; }
  constexpr int64_t start_of(int32_t line, int32_t x) const {
    return 3 * (int64_t{line} * width + x);
  }
  constexpr int32_t row_floats() const { return kCellFloats * columns * levels; }
  constexpr int64_t floats() const { return int64_t{rows} * row_floats(); }

  // Calls visit(first float, weight) for the two rows of cells around a line of the image.
  template <class Visit>
  SIMULI_FN void for_each_row(int32_t line, Visit visit) const {
    const float y = (line + 0.5f) * (rows - 1.f) / height;
    const int32_t row = cell_of(y, rows - 1);
    visit(row * row_floats(), 1 - (y - row)), visit((row + 1) * row_floats(), y - row);
  }
};

template <class F>
SIMULI_FN Vec3<F> luma_weights() {
  return {0.299f, 0.587f, 0.114f};
}

// The nodes next to which anything from `low` to `high` lies.
struct Nodes {
  int32_t first, last;

  SIMULI_FN Nodes(float low, float high, int32_t count)
      : first(cell_of(low, count - 1)), last(cell_of(high, count - 1) + 1) {}

  // Calls visit(node, weight).
  template <class F, class Visit>
  SIMULI_FN void for_each_tent(F x, Visit visit) const {
    for (int32_t node = first; node <= last; ++node) {
      visit(node, greater(1.f - magnitude(x - as_float(node)), F(0.f)));
    }
  }
};

// Pixels of one line, one a lane, as they lie in a row of cells. Neighbours lie between the same
// few cells, so lanes share each cell's load. The result is linear in the cells: a back end may
// blend a line's two rows first, or blend what they give.
template <class F>
struct GridPixels {
  const Grid& grid;
  int64_t start;  // of their floats in an image
  Vec3<F> rgb;
  F x, z, levels_per_luma;

  SIMULI_FN GridPixels(const Grid& grid, int32_t line, int32_t from)
      : GridPixels(grid, line, from,
                   gather3<F>(grid.colours + grid.start_of(line, from), Lanes<F>::iota())) {}

  SIMULI_FN GridPixels(const Grid& grid, int32_t line, int32_t from, const Vec3<F>& rgb)
      : grid(grid), start(grid.start_of(line, from)), rgb(rgb) {
    const F luma = dot(luma_weights<F>(), rgb), top = grid.levels - 1.f;
    x = (as_float(Lanes<F>::iota() + from) + 0.5f) * grid.columns_per_pixel();
    z = clamp(luma, 0.f, 1.f) * top;
    levels_per_luma = select((luma > 0.f) & (luma < 1.f), top, F(0.f));
  }

  // Calls visit(first float of a cell, its level, weight across, weight up).
  template <class Visit>
  SIMULI_FN void for_each_cell(Visit visit) const {
    const IntsOf<F> column = cell_of(x, grid.columns - 1), level = cell_of(z, grid.levels - 1);
    if (const IntsOf<F> cell = column * grid.levels + level; all_equal(cell)) {
      const F right = x - as_float(column), above = z - as_float(level);
      for (int corner = 0; corner < 4; ++corner) {
        const int across = corner & 1, up = corner >> 1;
        visit(kCellFloats * (first(cell) + across * grid.levels + up), first(level) + up,
              across ? right : 1.f - right, up ? above : 1.f - above);
      }
      return;
    }
    const Nodes columns(first(x), first(x) + (Lanes<F>::kCount - 1) * grid.columns_per_pixel(),
                        grid.columns);
    const Nodes levels(least(z), -least(-z), grid.levels);
    levels.for_each_tent(z, [&](int32_t level, F up) {
      columns.for_each_tent(x, [&](int32_t column, F across) {
        visit(kCellFloats * (column * grid.levels + level), level, across, up);
      });
    });
  }

  SIMULI_FN Vec3<F> mapped(const float* row) const {
    Vec3<F> map[4] = {};
    for_each_cell([&](int32_t cell, int32_t, F across, F up) {
      for (int k = 0; k < 4; ++k) map[k] += splat3<F>(row + cell + 3 * k) * (across * up);
    });
    return combine({map[0], map[1], map[2]}, rgb) + map[3];
  }

  // Gives the colours' gradient, and calls add(first float, gradient) for each triple of a cell.
  template <class Add>
  SIMULI_FN Vec3<F> mapped_backward(const float* row, const Vec3<F>& d, Add add) const {
    Vec3<F> d_rgb = {0.f, 0.f, 0.f};
    F d_z = 0.f;
    for_each_cell([&](int32_t cell, int32_t level, F across, F up) {
      const auto along = [&](int k) { return dot(splat3<F>(row + cell + 3 * k), d); };
      const Vec3<F> pull = {along(0), along(1), along(2)}, share = d * (across * up);
      const F above = z - as_float(level);
      const F slope =
          select((above >= -1.f) & (above < 1.f), select(above < 0.f, across, -across), F(0.f));
      d_rgb += pull * (across * up), d_z += slope * (dot(pull, rgb) + along(3));
      for (int k = 0; k < 3; ++k) add(cell + 3 * k, share * rgb[k]);
      add(cell + 9, share);
    });
    return d_rgb + luma_weights<F>() * (d_z * levels_per_luma);
  }
};

// One pixel, by its number in the image.
SIMULI_FN Vec3<float> sliced(const Grid& grid, int32_t pixel, const Vec3<float>& rgb) {
  const int32_t line = uint32_t(pixel) / uint32_t(grid.width);
  const GridPixels<float> own(grid, line, pixel - line * grid.width, rgb);
  Vec3<float> sum = {};
  grid.for_each_row(
      line, [&](int32_t row, float weight) { sum += own.mapped(grid.cells + row) * weight; });
  return sum;
}

}  // namespace simuli
