// The part of CUB's scan that the kernels use.
#pragma once

#include <cuda_runtime.h>

#include <numeric>

namespace cub {

struct DeviceScan {
  template <class T>
  static cudaError_t ExclusiveSum(void* room, size_t& bytes, const T* in, T* out, int count,
                                  cudaStream_t stream) {
    bytes = 1;
    if (!room) return cudaSuccess;
    return emulation::enqueue(stream, [=] { std::exclusive_scan(in, in + count, out, T{0}); });
  }
};

}  // namespace cub
