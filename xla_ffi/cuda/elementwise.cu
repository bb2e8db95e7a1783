// The operations of core/ that need only a thread for each element.
#include "cuda/warp.h"

namespace simuli {
namespace {

template <class Op>
__global__ void __launch_bounds__(kBlockThreads) each(Op op, int64_t count) {
  if (thread_index() < count) op.template at<float>(thread_index());
}

// Neighbouring pixels mostly add to the same place, so a warp sums before it adds.
struct AddByWarp {
  float* sums;
  bool takes_part;

  __device__ void operator()(int32_t first, const Vec3<float>& triple) const {
    for_each_key(takes_part, first, [&](int32_t at, bool is_mine) {
      Vec3<float> sum;
      for (int c = 0; c < 3; ++c) sum[c] = warp_sum(is_mine ? triple[c] : 0.f);
      if (lane_index() < 3) atomicAdd(sums + at + lane_index(), sum[lane_index()]);
    });
  }
};

template <class Op>
__global__ void __launch_bounds__(kBlockThreads) scatter(Op op, int64_t count, float* sums) {
  // Lanes past the end repeat the last element and add nothing, which keeps the warp together.
  const int64_t i = thread_index() < count ? thread_index() : count - 1;
  const bool takes_part = thread_index() < count && op.adds(i);
  if (lanes_where(takes_part)) op.scatter(i, AddByWarp{sums, takes_part});
}

struct SliceGrid {
  Grid grid;
  float* mapped;

  template <class F>
  SIMULI_FN void at(int64_t pixel) const {
    store3(mapped, pixel, sliced(grid, int32_t(pixel), splat3<float>(grid.colours + 3 * pixel)));
  }
};

struct SliceGridBackward {
  Grid grid;
  const float* cotangents;
  float* colour_gradients;

  SIMULI_FN bool adds(int64_t) const { return true; }

  SIMULI_FN void scatter(int64_t pixel, AddByWarp add) const {
    const int32_t line = uint32_t(pixel) / uint32_t(grid.width);
    const GridPixels<float> own(grid, line, int32_t(pixel) - line * grid.width);
    Vec3<float> sum = {};
    grid.for_each_row(line, [&](int32_t row, float weight) {
      sum += own.mapped_backward(grid.cells + row, splat3<float>(cotangents + 3 * pixel) * weight,
                                 [&](int32_t first, const Vec3<float>& d) { add(row + first, d); });
    });
    store3(colour_gradients, pixel, sum);
  }
};

// A thread for each float, not each row, so that a warp reads one run of memory.
struct AdamFloats {
  AdamRows rows;

  template <class F>
  SIMULI_FN void at(int64_t i) const {
    rows.update<F>(uint32_t(i) / uint32_t(rows.width), uint32_t(i) % uint32_t(rows.width));
  }
};

template <class Op>
void for_each(CudaDevice& device, const char* action, int64_t count, const Op& op) {
  launch(device, action, each<Op>, count, op, count);
}

template <class Op>
void sum_into(CudaDevice& device, const char* action, int64_t count, const Op& op, float* sums,
              int64_t size) {
  clear(device, sums, size);
  launch(device, action, scatter<Op>, count, op, count, sums);
}

}  // namespace

// A thread has a ray in registers, so polynomials of the pixel would spare it little.
void CudaDevice::photo(const Frame& frame, const Photo& photo) {
  const int64_t rays = frame.ray_count;
  const ResultArrays<float> sums = sums_in(scratch<float>(*this, 7 * rays, "an image"), rays);
  composite(frame, sums, {});
  for_each(*this, "finish an image", rays, Develop{photo, frame.rays, sums, frame.settings});
}

void CudaDevice::add_sky(const AddSky& op, int64_t rays) {
  for_each(*this, "add the sky", rays, op);
}

void CudaDevice::add_sky_backward(const AddSkyBackward& op, int64_t rays, float* texture_gradient) {
  for_each(*this, "find the gradient of what shows the sky", rays, op);
  sum_into(*this, "find the sky's gradient", rays, op, texture_gradient, op.sky.floats());
}

void CudaDevice::add_smoothing(const AddSmoothing& op, int64_t floats) {
  for_each(*this, "smooth the sky", floats, op);
}

void CudaDevice::bend(const Bend& op, int64_t rows) { for_each(*this, "bend actors", rows, op); }

void CudaDevice::bend_backward(const BendBackward& op, int64_t rows, float* lattice_gradients) {
  sum_into(*this, "find the lattices' gradient", rows, op, lattice_gradients,
           int64_t{3} * kLatticeNodes * op.rows.body_count);
}

void CudaDevice::boxed_ids(const BoxedIds& op, int64_t rays) {
  for_each(*this, "mask actors", rays, op);
}

void CudaDevice::slice_grid(const Grid& grid, float* mapped) {
  for_each(*this, "slice a grid", grid.pixels(), SliceGrid{grid, mapped});
}

void CudaDevice::slice_grid_backward(const Grid& grid, const float* cotangents,
                                     float* cell_gradients, float* colour_gradients) {
  sum_into(*this, "find a grid's gradient", grid.pixels(),
           SliceGridBackward{grid, cotangents, colour_gradients}, cell_gradients, grid.floats());
}

void CudaDevice::ssim(Ssim op) {
  op.planes = scratch<float>(*this, kSsimPlanes * op.plane_size(), "SSIM");
  run_ssim(
      op, [&](int64_t count, const auto& pass) { for_each(*this, "find SSIM", count, pass); },
      [&](float* p, int64_t count) { clear(*this, p, count); });
}

void CudaDevice::add_penalties(const AddPenalties& op, int64_t rows) {
  for_each(*this, "add penalties", rows, op);
}

void CudaDevice::adam_rows(const AdamRows& op, int64_t rows) {
  for_each(*this, "update rows", rows * op.width, AdamFloats{op});
}

}  // namespace simuli
