// A bilateral grid on a CPU, a line of the image at a time. A line's two rows of cells are blended
// once for all its pixels, and their gradient is parted once.
#pragma once

#include <vector>

#include "core/grid.h"
#include "cpu/shuffle.h"

namespace simuli {

inline void blend_rows(const Grid& grid, int32_t line, std::vector<float>& row) {
  row.assign(grid.row_floats(), 0.f);
  grid.for_each_row(line, [&](int32_t first, float weight) {
    for (size_t i = 0; i < row.size(); ++i) row[i] += weight * grid.cells[first + i];
  });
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
