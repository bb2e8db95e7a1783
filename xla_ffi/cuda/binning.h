#pragma once

#include "core/entry.h"
#include "cuda/device.h"

namespace simuli {

struct Span {
  int32_t begin, end;
};

// Each tile's Gaussians, nearest first.
struct Bins {
  const Entry<float>* entries;  // by row
  const uint32_t* rows;         // of each pair
  const Span* spans;            // of each tile, among the pairs
};

// Waits for the stream once, to learn the number of pairs. Leaves the lists in `ticket`, if any.
Bins bin_gaussians(CudaDevice& device, const Frame& frame, Ticket<int32_t> ticket);

// Takes the lists from `ticket`, with no sort and no wait; or bins again if a frame's lists
// have ever been too long for a ticket of its size.
Bins kept_bins(CudaDevice& device, const Frame& frame, Ticket<const int32_t> ticket);

}  // namespace simuli
