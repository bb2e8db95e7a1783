// A bilateral grid on a CPU, a line of the image at a time. A line's two rows of cells are blended
// once for all its pixels, and their gradient is parted once.
#pragma once

#include <vector>

#include "core/grid.h"
#include "cpu/shuffle.h"

namespace simuli {

// Fills those cells of `row` that the pixels from `left` to `right` lie between.
SIMULI_FN void blend_rows(const Grid& grid, int32_t line, int32_t left, int32_t right,
                          float* __restrict row) {
  const float* cells[2];
  float weights[2];
  int count = 0;
  grid.for_each_row(line, [&](int32_t first, float weight) {
    cells[count] = grid.cells + first, weights[count++] = weight;
  });
  const Nodes columns(left * grid.columns_per_pixel(), (right + 1) * grid.columns_per_pixel(),
                      grid.columns);
  const int32_t each = kCellFloats * grid.levels;
  for (int32_t i = columns.first * each; i < (columns.last + 1) * each; ++i) {
    row[i] = weights[0] * cells[0][i] + weights[1] * cells[1][i];
  }
}

inline void blend_rows(const Grid& grid, int32_t line, std::vector<float>& row) {
  row.resize(grid.row_floats());
  blend_rows(grid, line, 0, grid.width, row.data());
}

template <class Visit>
SIMULI_FN void for_each_in_line(const Grid& grid, int32_t line, Visit visit) {
  int32_t x = 0;
  for (; x + kWidth <= grid.width; x += kWidth) visit(GridPixels<Floats>(grid, line, x));
  for (; x < grid.width; ++x) visit(GridPixels<float>(grid, line, x));
}

__attribute__((flatten)) inline void slice_lines(const Grid grid, int32_t begin, int32_t end,
                                                 float* mapped) {
  std::vector<float> row;
  for (int32_t line = begin; line < end; ++line) {
    blend_rows(grid, line, row);
    for_each_in_line(grid, line, [&](const auto& pixels) {
      store_triples(mapped + pixels.start, pixels.mapped(row.data()));
    });
  }
}

// Adds to `cell_gradients`.
__attribute__((flatten)) inline void slice_lines_backward(const Grid grid, int32_t begin,
                                                          int32_t end, const float* cotangents,
                                                          float* cell_gradients,
                                                          float* colour_gradients) {
  std::vector<float> row;
  std::vector<Floats> tallies;
  const auto add = [&](int32_t first, const auto& triple) {
    for (int c = 0; c < 3; ++c) {
      if constexpr (std::is_same_v<decltype(triple.x), float>) {
        tallies[first + c].raw[0] += triple[c];
      } else {
        tallies[first + c] += triple[c];
      }
    }
  };
  for (int32_t line = begin; line < end; ++line) {
    blend_rows(grid, line, row);
    tallies.assign(row.size() + kWidth, 0.f);
    for_each_in_line(grid, line, [&](const auto& pixels) {
      using F = decltype(pixels.x);
      const Vec3<F> d = gather3<F>(cotangents + pixels.start, Lanes<F>::iota());
      store_triples(colour_gradients + pixels.start, pixels.mapped_backward(row.data(), d, add));
    });
    row.resize(tallies.size());
    for (int32_t i = 0; i < grid.row_floats(); i += kWidth) store(&row[i], sum_each(&tallies[i]));
    grid.for_each_row(line, [&](int32_t first, float weight) {
      for (int32_t i = 0; i < grid.row_floats(); ++i) cell_gradients[first + i] += weight * row[i];
    });
  }
}

}  // namespace simuli
