// The part of CUB's radix sort that the kernels use.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <numeric>
#include <vector>

namespace cub {

template <class T>
struct DoubleBuffer {
  T *current, *alternate;
  T* Current() { return current; }
};

struct DeviceRadixSort {
  // Stable, on the given bits alone, and the result lands in the other half of each buffer.
  template <class T>
  static cudaError_t SortPairs(void* room, size_t& bytes, DoubleBuffer<T>& keys,
                               DoubleBuffer<T>& values, int64_t count, int first_bit, int end_bit,
                               cudaStream_t stream) {
    bytes = 1;
    if (!room) return cudaSuccess;
    std::swap(keys.current, keys.alternate), std::swap(values.current, values.alternate);
    return emulation::enqueue(stream, [=] {
      const auto key = [&](int64_t i) {
        return (keys.alternate[i] & ((uint64_t{1} << end_bit) - 1)) >> first_bit;
      };
      std::vector<int64_t> order(count);
      std::iota(order.begin(), order.end(), 0);
      std::stable_sort(order.begin(), order.end(), [&](auto a, auto b) { return key(a) < key(b); });
      for (int64_t i = 0; i < count; ++i) {
        keys.current[i] = keys.alternate[order[i]], values.current[i] = values.alternate[order[i]];
      }
    });
  }
};

}  // namespace cub
