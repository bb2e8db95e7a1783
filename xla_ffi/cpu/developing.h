// From a composited square to the photo's arrays, while the square is still in the cache.
#pragma once

#include "core/photo.h"
#include "cpu/grid_lines.h"
#include "cpu/strips.h"

namespace simuli {

// A vector of one line's pixels from x on, out of the rows of strips.
template <template <class> class Record>
SIMULI_FN Record<Floats> along_line(const Record<Floats> (&strips)[kStrips][kStripRows], int x,
                                    int line) {
  const Record<Floats>& left = strips[x / kStripPixels][line / kRowLines];
  Record<Floats> both;
#pragma GCC unroll 8
  for (int i = 0; i < kFieldCount<Record>; ++i) {
    const Floats a = fields(left)[i];
    const Floats b = fields(strips[x / kStripPixels + kRowLines - 1][line / kRowLines])[i];
    constexpr int kHalf = kWidth / 2;
    fields(both)[i] = kRowLines == 1 ? a
                      : line & 1     ? shuffle<Runs<kHalf, 1>>(a, b)
                                     : shuffle<Runs<kHalf, 0>>(a, b);
  }
  return both;
}

// Where a line of the square starts in an array with kEach items a pixel.
template <int kEach, class T>
SIMULI_FN T* line_in(T* array, const Photo& photo, const Square& square, int line) {
  return array + kEach * (int64_t{square.top + line} * photo.grid.width + square.left);
}

// The processor cannot foresee so many short runs.
SIMULI_FN void prefetch_photo(const Photo& photo, const Square& square) {
  const auto run = [&](auto* start, int items) {
    for (int i = 0; i < items * square.width; i += 64 / sizeof *start) {
      __builtin_prefetch(start + i, 1, 2);
    }
  };
  for (int line = 0; line < square.height; ++line) {
    if (photo.colours) run(line_in<3>(photo.colours, photo, square, line), 3);
    if (photo.bytes) run(line_in<3>(photo.bytes, photo, square, line), 3);
    if (photo.ranges) run(line_in<1>(photo.ranges, photo, square, line), 1);
    if (photo.ids) run(line_in<1>(photo.ids, photo, square, line), 1);
  }
}

template <int kEach, class T>
SIMULI_FN void write_line(const T* own, T* array, const Photo& photo, const Square& square,
                          int line) {
  if (!array) return;
  T* to = line_in<kEach>(array, photo, square, line);
  if (square.width < kSquarePixels) return void(std::copy_n(own, kEach * square.width, to));
  for (size_t i = 0; i < kEach * kSquarePixels * sizeof(T); i += 32) {
    std::memcpy(reinterpret_cast<char*>(to) + i, reinterpret_cast<const char*>(own) + i, 32);
  }
}

SIMULI_FN Ray<Floats> unit_ray(const FlatRay<Floats>& flat) {
  Ray<Floats> ray = flat.ray();
  ray.direction = ray.direction * (flat.near * (1 / kNear));
  return ray;
}

// `cells` is room for a row of the grid's.
SIMULI_FN void develop_colours(const Photo& photo, float end_at, Square& square, float* cells) {
  for (int strip = 0; strip < kStrips; ++strip) {
    for_each_bit(square.open[strip], [&](int row) {
      Light<Floats>& light = square.lights[strip][row];
      light.colour = photo.with_sky(light.colour, light.transmittance, end_at,
                                    [&] { return unit_ray(square.rays[strip][row]).direction; });
    });
  }
  const Grid& grid = photo.grid;
  for (int line = 0; line < square.height; ++line) {
    if (grid.rows > 0) {
      blend_rows(grid, square.top + line, square.left, square.left + kSquarePixels, cells);
    }
    float colours[3 * kSquarePixels];
    for (int x = 0; x < kSquarePixels; x += kWidth) {
      Vec3<Floats> colour = along_line(square.lights, x, line).colour;
      if (grid.rows > 0) {
        colour = GridPixels<Floats>(grid, square.top + line, square.left + x, colour).mapped(cells);
      }
      store_triples(colours + 3 * x, clipped(colour));
    }
    write_line<3>(colours, photo.colours, photo, square, line);
    if (!photo.bytes) continue;
    uint8_t bytes[3 * kSquarePixels];
    for (int i = 0; i < 3 * kSquarePixels; ++i) bytes[i] = byte_of(colours[i]);
    write_line<3>(bytes, photo.bytes, photo, square, line);
  }
}

// Only a ray's median hit needs its range, so that is found here, once.
SIMULI_FN void develop_ranges(const Photo& photo, const Workspace& workspace,
                              const Square& square) {
  int32_t entries[kSquarePixels][kSquarePixels];
  for (int line = 0; line < square.height; ++line) {
    for (int x = 0; x < kSquarePixels; x += kWidth) {
      store(entries[line] + x, entry_of(along_line(square.lights, x, line).median));
    }
  }
  for (int line = 0; line < square.height; ++line) {
    float ranges[kSquarePixels];
    int32_t ids[kSquarePixels];
    const int32_t* own = entries[line];
    for (int x = 0; x < kSquarePixels; x += kWidth) {
      const Light<Floats> light = along_line(square.lights, x, line);
      const Mask has_one = (light.transmittance <= 0.5f) &
                           (as_float(Lanes<Floats>::iota() + x) < as_float(square.width));
      Floats range = 0.f, id = 0.f;
      if (any(has_one)) {
        const FlatRay<Floats> flat = along_line(square.rays, x, line);
        const Splat<Floats> splat =
            gather_records<16>(workspace.entry(0), [&](int lane) { return own[x + lane]; }).splat;
        const Passing<Floats> p = passing(splat, flat.ray(), Bundle::kFlat);
        range = only(has_one, p.range * kNear * inverse(p.norm * flat.near));
        if (photo.ids) id = photo.boxes.own(splat.tag, range, [&] { return unit_ray(flat); });
      }
      store(ranges + x, range), store(ids + x, truncated(id));
    }
    write_line<1>(ranges, photo.ranges, photo, square, line);
    write_line<1>(ids, photo.ids, photo, square, line);
  }
}

__attribute__((flatten)) inline void draw_square(const Frame& frame, const Photo photo,
                                                 int32_t tile, const Workspace& workspace,
                                                 Desk& desk) {
  Square square;
  square.left = tile / frame.tiling.rows * kSquarePixels;
  square.top = tile % frame.tiling.rows * kSquarePixels;
  square.width = std::min(kSquarePixels, photo.grid.width - square.left);
  square.height = std::min(kSquarePixels, photo.grid.height - square.top);
  square.stated = photo.planes[tile];
  prefetch_photo(photo, square);
  start_square(frame, photo.grid.width, square);
  composite_square(frame, workspace, workspace.sorted_tiles[tile], square, desk);
  if (photo.colours || photo.bytes) {
    develop_colours(photo, frame.settings->min_transmittance, square,
                    desk.cells.reserve(photo.grid.row_floats()));
  }
  if (photo.ranges || photo.ids) develop_ranges(photo, workspace, square);
}

}  // namespace simuli
