// The operations as XLA calls them, on any back end: check the buffers, then hand them over.
#pragma once

#include <new>

#include "buffers.h"
#include "core/adam.h"
#include "core/bend.h"
#include "core/frame.h"
#include "core/grid.h"
#include "core/masks.h"
#include "core/penalties.h"
#include "core/photo.h"
#include "core/sky.h"
#include "core/ssim.h"
#include "out_of_memory.h"

namespace simuli {

inline Tiling read_tiling(Buffers& b) {
  Tiling t;
  int32_t spare;
  t.chart = b.in_record<Chart>("chart");
  t.slots = b.in<int32_t>("slots", {&t.packets, kPacketRays});
  t.first_packet = b.in<int32_t>("first_packet", {&t.columns, &spare});
  t.rows = spare - 1;
  t.row_of_cell = b.in<int32_t>("row_of_cell", {&t.cell_rows, Size::rest(&t.ends)});
  t.column_of_cell = b.in<int32_t>("column_of_cell", {&t.cell_columns, Size::rest(t.ends)});
  Buffers::require(t.ends == 1 || t.ends == 2, "row_of_cell", "must have one or two ends");
  t.occupancy = b.in<int32_t>("occupancy", {t.cell_rows + 1, t.cell_columns + 1});
  Buffers::require(t.rows > 0 && t.columns > 0 && t.cell_rows > 0 && t.cell_columns > 0, "tiling",
                   "has no tiles");
  Buffers::require(
      std::max({t.tiles(), t.cell_rows, t.cell_columns}) < 1 << 24 && t.packets < 1 << 26, "tiling",
      "is too large");
  t.boxes = b.in("boxes", {4, t.box_stride()});
  t.frusta = b.in("frusta", {kFrustumSize, t.frustum_stride()});
  return t;
}

inline Frame read_frame(Buffers& b) {
  Frame f;
  f.gaussians.means = b.in("means", {&f.count, 3});
  f.gaussians.rotations = b.in("rotations", {f.count, 4});
  f.gaussians.log_scales = b.in("log_scales", {f.count, 3});
  f.gaussians.opacity_logits = b.in("opacity_logits", {f.count});
  f.gaussians.harmonics = b.in("harmonics", {f.count, &f.coefficients, 3});
  const int32_t k = f.coefficients;
  Buffers::require(k == 1 || k == 4 || k == 9 || k == 16, "harmonics", "must be of degree 0 to 3");
  f.gaussians.tags = b.in("tags", {f.count});
  f.gaussians.bodies = b.in("bodies", {&f.body_count, kBodySize});
  f.body_of = b.in<int32_t>("body_of", {f.count});
  f.rays.origins = b.in("origins", {&f.ray_count, 3});
  f.rays.directions = b.in("directions", {f.ray_count, 3});
  f.rays.times = b.in("times", {f.ray_count});
  Buffers::require(f.ray_count > 0, "origins", "holds no rays");
  f.settings = b.in_record<Settings>("settings");
  f.tiling = read_tiling(b);
  return f;
}

// `read` is Buffers::in or Buffers::out.
template <class T, class Read>
ResultArrays<T> read_results(Buffers& b, Read read, int32_t rays) {
  return {(b.*read)("features", {rays, 3}), (b.*read)("ray tags", {rays}),
          (b.*read)("ranges", {rays}), (b.*read)("opacities", {rays}),
          (b.*read)("median_ranges", {rays})};
}

inline const float* read_texture(Buffers& b, int32_t* size) {
  int32_t width;
  const float* texture = b.in("texture", {size, &width, 3});
  Buffers::require(*size == width && width >= 2, "texture", "must be square");
  return texture;
}

inline Sky read_sky(Buffers& b, int32_t* count) {
  Sky sky;
  sky.texture = read_texture(b, &sky.size);
  sky.directions = b.in("directions", {count, 3});
  sky.times = b.in("times", {*count});
  sky.motion = b.in("motion", {12});
  sky.clear = b.in("clear", {*count});
  return sky;
}

inline BentRows read_bent_rows(Buffers& b, int32_t* count) {
  BentRows rows;
  rows.means = b.in("means", {count, 3});
  rows.body_of = b.in<int32_t>("body_of", {*count});
  rows.scales = b.in("scales", {&rows.body_count, 3});
  Buffers::require(rows.body_count > 0, "scales", "lacks the background");
  return rows;
}

inline Grid read_grid(Buffers& b) {
  Grid g;
  g.cells = b.in("cells", {&g.rows, &g.columns, &g.levels, 4, 3});
  g.colours = b.in("colours", {&g.height, &g.width, 3});
  Buffers::require(std::min({g.rows, g.columns, g.levels}) >= 2, "cells", "needs two a side");
  return g;
}

// A result that is not wanted has no channels.
inline Photo read_photo(Buffers& b, const Frame& f) {
  Photo p = {};
  Grid& g = p.grid;
  constexpr int64_t kPlanesSize = sizeof(RayPlanes) / sizeof(float);
  p.planes = reinterpret_cast<const RayPlanes*>(
      b.in("planes", {f.tiling.columns, f.tiling.rows, kPlanesSize}));
  p.sky.texture = read_texture(b, &p.sky.size);
  p.sky.motion = b.in("motion", {12});
  g.cells = b.in("cells", {&g.rows, &g.columns, &g.levels, 4, 3});
  Buffers::require(g.rows == 0 || std::min({g.rows, g.columns, g.levels}) >= 2, "cells",
                   "needs two a side");
  p.boxes = {f.gaussians.bodies, b.in("sizes", {f.body_count, 3}), f.body_count};
  const auto result = [&](auto*& array, const char* name, int32_t channels) {
    int32_t found;
    array = b.out<std::decay_t<decltype(*array)>>(name, {&g.height, &g.width, Size::rest(&found)});
    const auto squares = [](int32_t pixels) {
      return (pixels + kSquarePixels - 1) / kSquarePixels;
    };
    Buffers::require(found == 0 || found == channels, name, "has the wrong number of channels");
    Buffers::require(g.pixels() == f.ray_count && squares(g.height) == f.tiling.rows &&
                         squares(g.width) == f.tiling.columns,
                     name, "has another size than the tiling");
    if (found == 0) array = nullptr;
    return g.width;
  };
  const auto widths = {result(p.colours, "colours", 3), result(p.bytes, "bytes", 3),
                       result(p.ranges, "ranges", 1), result(p.ids, "ids", 1)};
  Buffers::require(std::min(widths) == std::max(widths), "the results", "differ in size");
  return p;
}

template <class Device>
struct Operations {
  static void composite(Device& device, Buffers& b) {
    const Frame frame = read_frame(b);
    const auto results = read_results<float>(b, &Buffers::out<float>, frame.ray_count);
    Ticket<int32_t> ticket = {};
    if (b.has_more_results()) {
      ticket.words = b.out<int32_t>("ticket", {&ticket.size});
      Buffers::require(ticket.size >= 2, "ticket", "is too short");
    }
    device.composite(frame, results, ticket);
  }

  static void composite_backward(Device& device, Buffers& b) {
    const Frame f = read_frame(b);
    Backward backward = {};
    backward.results = read_results<const float>(b, &Buffers::in<float>, f.ray_count);
    backward.cotangents = read_results<const float>(b, &Buffers::in<float>, f.ray_count);
    backward.ticket.words = b.in<int32_t>("ticket", {&backward.ticket.size});
    Buffers::require(backward.ticket.size >= 2, "ticket", "is too short");
    backward.gaussians = {b.out("means", {f.count, 3}),
                          b.out("rotations", {f.count, 4}),
                          b.out("log_scales", {f.count, 3}),
                          b.out("opacity_logits", {f.count}),
                          b.out("harmonics", {f.count, f.coefficients, 3}),
                          b.out("tags", {f.count}),
                          b.out("bodies", {f.body_count, kBodySize})};
    if (b.has_more_results()) {
      backward.rays = {b.out("origins", {f.ray_count, 3}), b.out("directions", {f.ray_count, 3}),
                       b.out("times", {f.ray_count})};
    }
    device.composite_backward(f, backward);
  }

  static void photo(Device& device, Buffers& b) {
    const Frame frame = read_frame(b);
    device.photo(frame, read_photo(b, frame));
  }

  static void add_sky(Device& device, Buffers& b) {
    int32_t count;
    const Sky sky = read_sky(b, &count);
    device.add_sky({sky, b.in("foreground", {count, 3}), b.out("colours", {count, 3})}, count);
  }

  static void add_sky_backward(Device& device, Buffers& b) {
    int32_t count;
    const Sky sky = read_sky(b, &count);
    const AddSkyBackward op = {sky, b.in("open", {1}), b.in("cotangents", {count, 3}),
                               b.out("clear", {count})};
    device.add_sky_backward(op, count, b.out("texture", {sky.size, sky.size, 3}));
  }

  static void add_smoothing(Device& device, Buffers& b) {
    AddSmoothing op;
    op.texture = read_texture(b, &op.size);
    op.gradient = b.in_place("gradient", {op.size, op.size, 3});
    op.weight = b.in("weight", {1});
    device.add_smoothing(op, int64_t{3} * op.size * op.size);
  }

  static void bend(Device& device, Buffers& b) {
    int32_t count;
    const BentRows rows = read_bent_rows(b, &count);
    const float* lattices = b.in("lattices", {rows.body_count, kLatticeX, kLatticeY, kLatticeZ, 3});
    device.bend({rows, lattices, b.out("bent", {count, 3})}, count);
  }

  static void bend_backward(Device& device, Buffers& b) {
    int32_t count;
    const BentRows rows = read_bent_rows(b, &count);
    const float* cotangents = b.in_place("cotangents", {count, 3});
    float* gradients = b.out("lattices", {rows.body_count, kLatticeX, kLatticeY, kLatticeZ, 3});
    device.bend_backward({rows, cotangents}, count, gradients);
  }

  static void boxed_ids(Device& device, Buffers& b) {
    int32_t count;
    BoxedIds op;
    op.rays.origins = b.in("origins", {&count, 3});
    op.rays.directions = b.in("directions", {count, 3});
    op.rays.times = b.in("times", {count});
    op.tags = b.in("tags", {count});
    op.ranges = b.in("ranges", {count});
    op.spin = b.in("spin", {3});
    op.boxes.bodies = b.in("bodies", {&op.boxes.body_count, kBodySize});
    op.boxes.sizes = b.in("sizes", {op.boxes.body_count, 3});
    op.ids = b.out("ids", {count});
    device.boxed_ids(op, count);
  }

  static void slice_grid(Device& device, Buffers& b) {
    const Grid grid = read_grid(b);
    device.slice_grid(grid, b.out("mapped", {grid.height, grid.width, 3}));
  }

  static void slice_grid_backward(Device& device, Buffers& b) {
    const Grid g = read_grid(b);
    const float* cotangents = b.in("cotangents", {g.height, g.width, 3});
    float* cells = b.out("cells", {g.rows, g.columns, g.levels, 4, 3});
    device.slice_grid_backward(g, cotangents, cells, b.out("colours", {g.height, g.width, 3}));
  }

  static void ssim(Device& device, Buffers& b) {
    int32_t height, width;
    Ssim op = {};
    op.image = b.in("image", {&height, &width, 3});
    Buffers::require(std::min(height, width) >= kWindow, "image", "is smaller than the window");
    op.target = b.in("target", {height, width, 3});
    op.weights = b.in("weights", {height, width, 3});
    op.scores = b.out("scores", {height, width, 3});
    op.gradient = b.out("gradient", {height, width, 3});
    op.row = int64_t{3} * width;
    op.size = op.row * height;
    device.ssim(op);
  }

  static void add_penalties(Device& device, Buffers& b) {
    int32_t rows;
    AddPenalties op;
    op.seen = b.in("seen", {&rows});
    op.d_means = b.in_place("gradients of means", {rows, 3});
    op.d_rotations = b.in_place("gradients of rotations", {rows, 4});
    op.d_log_scales = b.in_place("gradients of log_scales", {rows, 3});
    op.d_opacity_logits = b.in_place("gradients of opacity_logits", {rows});
    op.means = b.in("means", {rows, 3});
    op.rotations = b.in("rotations", {rows, 4});
    op.log_scales = b.in("log_scales", {rows, 3});
    op.opacity_logits = b.in("opacity_logits", {rows});
    op.anchors = b.in("anchors", {rows, 3});
    op.normals = b.in("normals", {rows, 3});
    op.weights = b.in_record<PenaltyWeights>("weights");
    device.add_penalties(op, rows);
  }

  static void adam_rows(Device& device, Buffers& b) {
    int32_t rows;
    AdamRows op;
    op.gradients = b.in("gradients", {&rows, Size::rest(&op.width)});
    Buffers::require(op.width <= 4096, "gradients", "has rows of more than 4096");
    op.values = b.in_place("values", {rows, Size::rest(op.width)});
    op.first = b.in_place("first moments", {rows, Size::rest(op.width)});
    op.second = b.in_place("second moments", {rows, Size::rest(op.width)});
    op.views = b.in("views", {rows});
    op.row_rates = b.in("row_rates", {rows});
    op.column_rates = b.in("column_rates", {op.width});
    device.adam_rows(op, rows);
  }
};

// Runs an operation and turns whatever it throws into an error for XLA.
template <class Device>
ffi::Error guarded(void (*operation)(Device&, Buffers&), Device& device, Buffers buffers) {
  try {
    operation(device, buffers);
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(error.what());
  } catch (const OutOfMemory& error) {
    return {ffi::ErrorCode::kResourceExhausted, error.what()};
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted,
            "simuli_jax ran out of memory for this frame: use fewer Gaussians or smaller images"};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

// Calls add(name, handler) for each operation. Binding::handler<operation> is XLA's entry point.
template <class Binding, class Add>
void for_each_handler(Add add) {
  using All = Operations<typename Binding::Device>;
  add("composite", &Binding::template handler<All::composite>);
  add("composite_backward", &Binding::template handler<All::composite_backward>);
  add("photo", &Binding::template handler<All::photo>);
  add("add_sky", &Binding::template handler<All::add_sky>);
  add("add_sky_backward", &Binding::template handler<All::add_sky_backward>);
  add("add_smoothing", &Binding::template handler<All::add_smoothing>);
  add("bend", &Binding::template handler<All::bend>);
  add("bend_backward", &Binding::template handler<All::bend_backward>);
  add("boxed_ids", &Binding::template handler<All::boxed_ids>);
  add("slice_grid", &Binding::template handler<All::slice_grid>);
  add("slice_grid_backward", &Binding::template handler<All::slice_grid_backward>);
  add("ssim", &Binding::template handler<All::ssim>);
  add("add_penalties", &Binding::template handler<All::add_penalties>);
  add("adam_rows", &Binding::template handler<All::adam_rows>);
}

}  // namespace simuli
