// The CUDA back end, as the handlers see it.
#pragma once

#include <cuda_runtime.h>

#include <functional>

#include "core/adam.h"
#include "core/bend.h"
#include "core/frame.h"
#include "core/grid.h"
#include "core/masks.h"
#include "core/penalties.h"
#include "core/photo.h"
#include "core/sky.h"
#include "core/ssim.h"

namespace simuli {

struct CudaDevice {
  cudaStream_t stream;
  // Memory that lasts for the work which this call puts on the stream; null if there is none.
  std::function<void*(size_t bytes)> allocate;

  void composite(const Frame& frame, const ResultArrays<float>& results, Ticket<int32_t> ticket);
  void composite_backward(const Frame& frame, const Backward& backward);
  void photo(const Frame& frame, const Photo& photo);
  void add_sky(const AddSky& op, int64_t rays);
  void add_sky_backward(const AddSkyBackward& op, int64_t rays, float* texture_gradient);
  void add_smoothing(const AddSmoothing& op, int64_t floats);
  void bend(const Bend& op, int64_t rows);
  void bend_backward(const BendBackward& op, int64_t rows, float* lattice_gradients);
  void boxed_ids(const BoxedIds& op, int64_t rays);
  void slice_grid(const Grid& grid, float* mapped);
  void slice_grid_backward(const Grid& grid, const float* cotangents, float* cell_gradients,
                           float* colour_gradients);
  void ssim(Ssim op);
  void add_penalties(const AddPenalties& op, int64_t rows);
  void adam_rows(const AdamRows& op, int64_t rows);
};

}  // namespace simuli
