#pragma once

#include "core/entry.h"
#include "cuda/device.h"

namespace simuli {

// Each tile's Gaussians, nearest first.
struct Bins {
  const Entry<float>* entries;  // by row
  const uint32_t* rows;         // of each pair
  const int64_t* first_pair;    // [tiles + 1]
};

// Waits for the stream once, to learn the number of pairs.
Bins bin_gaussians(CudaDevice& device, const Frame& frame);

}  // namespace simuli
