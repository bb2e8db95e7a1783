// Schedules the operations of core/ on a CPU.
#include <chrono>

#include "cpu/backward.h"
#include "cpu/developing.h"
#include "cpu/device.h"
#include "cpu/forward.h"
#include "cpu/grid_lines.h"
#include "cpu/row_gradients.h"
#include "cpu/sorting.h"

namespace simuli {
namespace {

std::mutex profile_mutex;
Profile profile;

class Stopwatch {
 public:
  double lap() {
    const auto now = std::chrono::steady_clock::now();
    return std::chrono::duration<double>(now - std::exchange(last_, now)).count();
  }

 private:
  std::chrono::steady_clock::time_point last_ = std::chrono::steady_clock::now();
};

void publish(Profile times, const Frame& frame, const Workspace& workspace) {
  for (int32_t i = 0; i < chunk_count(frame); ++i) {
    times.near_view += workspace.chunks[i].rows.size();
    times.conservative += workspace.chunks[i].ellipsoids.size();
    times.tile_pairs += workspace.chunks[i].pairs;
  }
  for (const Desk& desk : workspace.desks) {
    times.evaluated += desk.evaluated, times.counted += desk.counted;
    times.fitted += desk.fitted;
  }
  const std::lock_guard<std::mutex> lock(profile_mutex);
  profile = times;
}

template <class Visit>
void with_bundle(Bundle value, Visit visit) {
  if (value == Bundle::kFlat) return visit(std::integral_constant<Bundle, Bundle::kFlat>());
  if (value == Bundle::kCentral) return visit(std::integral_constant<Bundle, Bundle::kCentral>());
  visit(std::integral_constant<Bundle, Bundle::kScattered>());
}

// Calls op.at(i) over [0, count): with vectors where they fit, then one lane at a time.
template <class Op>
void for_each(const Workers& workers, int64_t count, const Op& shared, int64_t grain = 8192) {
  workers.run((count + grain - 1) / grain, [&](int64_t task, int) __attribute__((flatten)) {
    const Op op = shared;  // a copy that no store can alias
    const int64_t end = std::min(count, (task + 1) * grain);
    int64_t i = task * grain;
    for (; i + kWidth <= end; i += kWidth) op.template at<Floats>(i);
    for (; i < end; ++i) op.template at<float>(i);
  });
}

// Sums what each add_part(part, sums) adds to zeros. So long as the number of parts depends on
// sizes alone, the result is the same on any number of threads.
template <class AddPart>
void sum_parts(const Workers& workers, int64_t parts, float* out, int64_t size, AddPart add_part) {
  const Lease lease;
  float* spare = (*lease).floats.reserve((parts - 1) * size);
  workers.run(parts, [&](int64_t part, int) __attribute__((flatten)) {
    float* sums = part == 0 ? out : spare + (part - 1) * size;
    std::fill_n(sums, size, 0.f);
    add_part(part, sums);
  });
  for (int64_t part = 1; part < parts; ++part) {
    for (int64_t i = 0; i < size; ++i) out[i] += spare[(part - 1) * size + i];
  }
}

// Sums what op.scatter adds over [0, count).
template <class Op>
void scatter(const Workers& workers, int64_t count, const Op& shared, float* out, int64_t size) {
  const int64_t parts = std::clamp<int64_t>(count / size, 1, 16);
  sum_parts(workers, parts, out, size, [&](int64_t part, float* sums) {
    const Op op = shared;
    const auto add = [sums](int32_t first, const Vec3<float>& triple) {
      for (int c = 0; c < 3; ++c) sums[first + c] += triple[c];
    };
    for (int64_t i = count * part / parts, end = count * (part + 1) / parts; i < end; ++i) {
      if (op.adds(i)) op.scatter(i, add);
    }
  });
}

// Calls body(tile, worker), in runs along the rows, as neighbours there share lines of the cache.
template <class Body>
void for_each_tile(const Workers& workers, const Tiling& tiling, Body body) {
  const int32_t run = std::clamp(tiling.tiles() / (64 * workers.count()), 1, 16);
  workers.run((tiling.tiles() + run - 1) / run, [&](int64_t task, int worker) {
    for (int32_t i = task * run; i < std::min<int64_t>(tiling.tiles(), (task + 1) * run); ++i) {
      body(i % tiling.columns * tiling.rows + i / tiling.columns, worker);
    }
  });
}

// `results` may be null, for only the lists and the notes that a backward pass needs.
Profile forward(const Frame& frame, const Workers& workers, Workspace& workspace,
                const ResultArrays<float>* results, bool takes_notes) {
  Stopwatch watch;
  Profile times = {};
  bin_gaussians(frame, workers, workspace);
  if (takes_notes) reserve_notes(frame.tiling, workspace);
  times.project_seconds = watch.lap();
  with_bundle(bundle_of(frame), [&](auto bundle) {
    with_constant(takes_notes, [&](auto notes) {
      for_each_tile(workers, frame.tiling, [&](int32_t tile, int worker) {
        sort_tile(workspace, tile, workspace.desks[worker]);
        composite_tile<decltype(bundle)::value, decltype(notes)::value>(
            frame, tile, workspace, workspace.desks[worker], results);
      });
    });
  });
  times.composite_seconds = watch.lap();
  return times;
}

}  // namespace

Profile latest_profile() {
  const std::lock_guard<std::mutex> lock(profile_mutex);
  return profile;
}

void CpuDevice::composite(const Frame& frame, const ResultArrays<float>& results,
                          Ticket<int32_t> ticket) {
  const Lease lease;
  Workspace& workspace = *lease;
  const Profile times = forward(frame, workers, workspace, &results, ticket.words != nullptr);
  if (ticket.words) {
    const uint64_t number = lease.issue_ticket();
    std::memcpy(ticket.words, &number, sizeof number);
  }
  publish(times, frame, workspace);
}

void CpuDevice::composite_backward(const Frame& frame, const Backward& backward) {
  uint64_t ticket;
  std::memcpy(&ticket, backward.ticket.words, sizeof ticket);
  const Lease lease(ticket);
  Workspace& workspace = *lease;
  Stopwatch watch;
  Profile times = {};
  if (!lease.redeemed()) forward(frame, workers, workspace, nullptr, true);
  workspace.desks.resize(std::max<size_t>(workspace.desks.size(), workers.count()));
  for (Desk& desk : workspace.desks) desk.gradients.clear();
  for (int32_t i = 0; i < chunk_count(frame); ++i) {
    workspace.chunks[i].gradients.assign(workspace.chunks[i].pairs, nullptr);
  }
  times.project_seconds = watch.lap();
  with_bundle(bundle_of(frame), [&](auto constant) {
    constexpr Bundle kBundle = decltype(constant)::value;
    const auto pass = backward.rays.times ? composite_tile_backward<unflattened(kBundle), true>
                                          : composite_tile_backward<kBundle, false>;
    for_each_tile(workers, frame.tiling, [&](int32_t tile, int worker) {
      pass(frame, tile, workspace, workspace.desks[worker], backward);
    });
  });
  times.composite_seconds = watch.lap();
  finish_gaussians(frame, backward.gaussians, workers, workspace);
  times.gradient_seconds = watch.lap();
  publish(times, frame, workspace);
}

void CpuDevice::photo(const Frame& frame, const Photo& photo) {
  const Lease lease;
  Workspace& workspace = *lease;
  if (bundle_of(frame) != Bundle::kFlat) {
    const int64_t rays = frame.ray_count;
    const ResultArrays<float> sums = sums_in(workspace.floats.reserve(7 * rays), rays);
    publish(forward(frame, workers, workspace, &sums, false), frame, workspace);
    return for_each(workers, rays, Develop{photo, frame.rays, sums, frame.settings});
  }
  Stopwatch watch;
  Profile times = {};
  bin_gaussians(frame, workers, workspace);
  times.project_seconds = watch.lap();
  for_each_tile(workers, frame.tiling, [&](int32_t tile, int worker) {
    sort_tile(workspace, tile, workspace.desks[worker]);
    draw_square(frame, photo, tile, workspace, workspace.desks[worker]);
  });
  times.composite_seconds = watch.lap();
  publish(times, frame, workspace);
}

void CpuDevice::add_sky(const AddSky& op, int64_t rays) { for_each(workers, rays, op); }

void CpuDevice::add_sky_backward(const AddSkyBackward& op, int64_t rays, float* texture_gradient) {
  for_each(workers, rays, op);
  scatter(workers, rays, op, texture_gradient, op.sky.floats());
}

void CpuDevice::add_smoothing(const AddSmoothing& op, int64_t floats) {
  for_each(workers, floats, op, 65536);
}

void CpuDevice::bend(const Bend& op, int64_t rows) { for_each(workers, rows, op, 32768); }

void CpuDevice::bend_backward(const BendBackward& op, int64_t rows, float* lattice_gradients) {
  scatter(workers, rows, op, lattice_gradients, int64_t{3} * kLatticeNodes * op.rows.body_count);
}

void CpuDevice::boxed_ids(const BoxedIds& op, int64_t rays) { for_each(workers, rays, op, 32768); }

void CpuDevice::slice_grid(const Grid& grid, float* mapped) {
  constexpr int32_t kLines = 16;
  workers.run((grid.height + kLines - 1) / kLines, [&](int64_t band, int) {
    slice_lines(grid, band * kLines, std::min<int64_t>(grid.height, (band + 1) * kLines), mapped);
  });
}

void CpuDevice::slice_grid_backward(const Grid& grid, const float* cotangents,
                                    float* cell_gradients, float* colour_gradients) {
  const int64_t bands = std::clamp<int64_t>(grid.pixels() / grid.floats(), 1, 16);
  sum_parts(workers, bands, cell_gradients, grid.floats(), [&](int64_t band, float* sums) {
    slice_lines_backward(grid, grid.height * band / bands, grid.height * (band + 1) / bands,
                         cotangents, sums, colour_gradients);
  });
}

void CpuDevice::ssim(Ssim op) {
  const Lease lease;
  op.planes = (*lease).floats.reserve(kSsimPlanes * op.plane_size());
  run_ssim(
      op, [&](int64_t count, const auto& pass) { for_each(workers, count, pass, 32768); },
      [](float* p, int64_t count) { std::fill_n(p, count, 0.f); });
}

void CpuDevice::add_penalties(const AddPenalties& op, int64_t rows) { for_each(workers, rows, op); }

void CpuDevice::adam_rows(const AdamRows& op, int64_t rows) { for_each(workers, rows, op, 4096); }

}  // namespace simuli
