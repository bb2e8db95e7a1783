// Stage 3 on a GPU: a block for each tile and a thread for each ray. Gaussians pass through shared
// memory, and a warp meets only those whose bound touches one of its two packets.
#include "cuda/binning.h"
#include "cuda/warp.h"

namespace simuli {
namespace {

constexpr int kWarpPackets = kWarp / kPacketRays;
constexpr int kSmallBlockThreads = 64;  // for small tiles, which would leave most of a block idle

struct alignas(16) Staged {
  Splat<float> splat;
  uint32_t row;
};

__device__ uint32_t touched_packets(const Tiling& tiling, const Entry<float>& entry, int32_t first,
                                    int32_t count) {
  if (entry.ellipsoid >= 0) return ~0u;
  uint32_t touched = 0;
  for (int32_t i = 0; i < count; ++i) {
    touched |= uint32_t{touches_packets<float>(tiling, entry.footprint, first + i)} << i;
  }
  return touched;
}

// Takes a tile's Gaussians through its rays, front to back. `Pass` is one of the two below.
template <class Pass, int kThreads>
__global__ void __launch_bounds__(kThreads, 2 * kBlockThreads / kThreads)
    walk_tile(const __grid_constant__ Frame frame, Bins bins, const __grid_constant__ Pass pass) {
  constexpr int kBlockPackets = kThreads / kPacketRays;
  __shared__ Staged staged[kThreads];
  __shared__ uint32_t touched[kThreads];
  const PacketRange packets = packets_of(frame.tiling, blockIdx.x);
  const int32_t begin = bins.spans[blockIdx.x].begin, end = bins.spans[blockIdx.x].end;
  const Bundle bundle = Pass::kKeepsDirections ? unflattened(bundle_of(frame)) : bundle_of(frame);
  const float end_at = frame.settings->min_transmittance;
  const uint32_t own_packets = ((1u << kWarpPackets) - 1) << (threadIdx.x / kWarp * kWarpPackets);

  // A tile with more rays than the block has threads takes several rounds.
  for (int32_t first = packets.first; first < packets.end; first += kBlockPackets) {
    const int32_t count = packets.end - first < kBlockPackets ? packets.end - first : kBlockPackets;
    const int32_t slot = int32_t(threadIdx.x) < count * kPacketRays
                             ? frame.tiling.slots[int64_t{first} * kPacketRays + threadIdx.x]
                             : -1;
    const bool is_ray = is_index<float>(slot, frame.ray_count);
    const Ray<float> ray =
        load_ray<float>(frame.rays, frame.settings->spin, is_ray ? slot : 0, bundle);
    typename Pass::State state = pass.start(is_ray ? slot : 0, ray, bundle);
    float transmittance = is_ray ? 1.f : 0.f;

    for (int32_t next = begin; next < end; next += kThreads) {
      // This barrier also keeps the last stage until every warp is done with it.
      if (!__syncthreads_or(transmittance > end_at)) break;
      touched[threadIdx.x] = 0;
      if (next + int32_t(threadIdx.x) < end) {
        const uint32_t row = bins.rows[next + threadIdx.x];
        const Entry<float> entry = bins.entries[row];
        staged[threadIdx.x] = {entry.splat, row};
        touched[threadIdx.x] = touched_packets(frame.tiling, entry, first, count);
      }
      __syncthreads();

      for (int base = 0; base < kThreads; base += kWarp) {
        if (!lanes_where(transmittance > end_at)) break;
        unsigned left = lanes_where(touched[base + lane_index()] & own_packets);
        for (; left; left &= left - 1) {
          const Staged& gaussian = staged[base + __ffs(left) - 1];
          const Approach<float> a = bundle == Bundle::kFlat
                                        ? approach(gaussian.splat, ray, Bundle::kFlat)
                                        : approach(gaussian.splat, ray, bundle);
          const Hit<float> hit = hit_of(
              gaussian.splat, a, within_reach(gaussian.splat, ray, a) && transmittance > end_at);
          pass.meet(gaussian, ray, a, hit, transmittance, state);
        }
      }
    }
    if (is_ray) pass.finish(slot, ray, bundle, transmittance, state);
  }
}

struct ForwardPass {
  using State = Sums<float>;
  static constexpr bool kKeepsDirections = false;
  ResultArrays<float> results;
  const Settings* settings;

  __device__ State start(int32_t, const Ray<float>&, Bundle) const { return {}; }

  __device__ __forceinline__ void meet(const Staged& gaussian, const Ray<float>&,
                                       const Approach<float>&, const Hit<float>& hit,
                                       float& transmittance, State& sums) const {
    if (hit.counts) blend(gaussian.splat, hit, settings->pick_tags != 0, transmittance, sums);
  }

  __device__ void finish(int32_t index, const Ray<float>& ray, Bundle bundle, float transmittance,
                         State sums) const {
    end_ray(transmittance, settings->pick_tags != 0, sums);
    store_sums(results, index, times_length(sums, ray, bundle));
  }
};

template <bool kRayGradients>
struct BackwardPass {
  struct State {
    Sums<float> cotangent;
    float share_behind;
    Ray<float> gradient;
  };
  static constexpr bool kKeepsDirections = kRayGradients;
  Backward backward;
  SplatGradient<float>* totals;  // by row

  __device__ State start(int32_t index, const Ray<float>& ray, Bundle bundle) const {
    const Sums<float> cotangent = load_sums<float>(backward.cotangents, index);
    return {times_length(cotangent, ray, bundle),
            total_share(load_sums<float>(backward.results, index), cotangent),
            {}};
  }

  __device__ __forceinline__ void meet(const Staged& gaussian, const Ray<float>& ray,
                                       const Approach<float>& a, const Hit<float>& hit,
                                       float& transmittance, State& state) const {
    if (!lanes_where(hit.counts)) return;
    SplatGradient<float> gradient = {};
    if (hit.counts) {
      blend_backward(gaussian.splat, ray, a, hit, state.cotangent,
                     has_range_gradient(state.cotangent), transmittance, state.share_behind,
                     gradient, kRayGradients ? &state.gradient : nullptr);
    }
    add_warp_sum(totals + gaussian.row, gradient);
  }

  __device__ void finish(int32_t index, const Ray<float>&, Bundle, float,
                         const State& state) const {
    if (kRayGradients) store_ray(backward.rays, index, state.gradient);
  }
};

// From each row's splat gradient to its parameters' and its body's. `out` starts as zeros.
__global__ void __launch_bounds__(kBlockThreads)
    finish_rows(Frame frame, const SplatGradient<float>* totals, GaussianArrays<float> out) {
  const int32_t row = int32_t(thread_index());
  const SplatGradient<float> total = row < frame.count ? totals[row] : SplatGradient<float>{};
  bool seen = false;
  for (int i = 0; i < kSplatGradientSize; ++i) {
    seen |= reinterpret_cast<const float*>(&total)[i] != 0;
  }
  Body<float> d_body = {};
  if (seen) {
    const RowGradient<float> gradient =
        place_backward(frame, row, total, [&](int k, const Vec3<float>& harmonic) {
          store3(out.harmonics, int64_t{row} * frame.coefficients + k, harmonic);
        });
    store_row(out, row, gradient);
    d_body = gradient.body;
  }
  for_each_key(seen, seen ? frame.body_of[row] : 0, [&](int32_t body, bool is_mine) {
    Body<float> share = {};
    if (is_mine) share = d_body;
    add_warp_sum(reinterpret_cast<Body<float>*>(out.bodies) + body, share);
  });
}

template <class Pass>
void walk_tiles(CudaDevice& device, const Frame& frame, const Bins& bins, const Pass& pass) {
  const int64_t tiles = frame.tiling.tiles();
  if (frame.ray_count <= tiles * kSmallBlockThreads) {
    launch_blocks(device, "composite", walk_tile<Pass, kSmallBlockThreads>, tiles,
                  kSmallBlockThreads, frame, bins, pass);
  } else {
    launch_blocks(device, "composite", walk_tile<Pass, kBlockThreads>, tiles, kBlockThreads, frame,
                  bins, pass);
  }
}

}  // namespace

void CudaDevice::composite(const Frame& frame, const ResultArrays<float>& results,
                           Ticket<int32_t> ticket) {
  walk_tiles(*this, frame, bin_gaussians(*this, frame, ticket),
             ForwardPass{results, frame.settings});
}

void CudaDevice::composite_backward(const Frame& frame, const Backward& backward) {
  const int64_t count = frame.count;
  auto* totals = scratch<SplatGradient<float>>(*this, count, "gradients");
  clear(*this, totals, count);
  const Bins bins = kept_bins(*this, frame, backward.ticket);
  if (backward.rays.times) {
    walk_tiles(*this, frame, bins, BackwardPass<true>{backward, totals});
  } else {
    walk_tiles(*this, frame, bins, BackwardPass<false>{backward, totals});
  }

  const GaussianArrays<float>& out = backward.gaussians;
  clear(*this, out.means, 3 * count), clear(*this, out.rotations, 4 * count);
  clear(*this, out.log_scales, 3 * count), clear(*this, out.opacity_logits, count);
  clear(*this, out.harmonics, 3 * count * frame.coefficients), clear(*this, out.tags, count);
  clear(*this, out.bodies, int64_t{frame.body_count} * kBodySize);
  launch(*this, "finish gradients", finish_rows, count, frame, totals, out);
}

}  // namespace simuli
