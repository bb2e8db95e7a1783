// The Python module of a CPU back end. It is built without vector flags and linked with each
// instruction set's kernels into a library of its own, so that no inline function is shared.
#include "cpu/device.h"
#include "python_handlers.h"

namespace simuli {
namespace {

namespace py = pybind11;

std::atomic<int> thread_limit{INT32_MAX};

struct CpuBinding {
  using Device = CpuDevice;

  template <void (*kOperation)(Device&, Buffers&)>
  static XLA_FFI_Error* handler(XLA_FFI_CallFrame* call) {
    static const auto* bound =
        ffi::Ffi::Bind()
            .Ctx<ffi::ThreadPool>()
            .RemainingArgs()
            .RemainingRets()
            .To([](ffi::ThreadPool pool, ffi::RemainingArgs in, ffi::RemainingRets out) {
              Device device = {
                  Workers(std::min<int64_t>(pool.num_threads(), thread_limit),
                          [&](std::function<void()> task) { pool.Schedule(std::move(task)); })};
              return guarded(kOperation, device, Buffers(in, out));
            })
            .release();
    return bound->Call(call);
  }
};

py::list instruction_sets() {
  py::list names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi") && __builtin_cpu_supports("popcnt");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    names.append("avx512");
  }
  if (avx2) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

py::dict profile() {
  using namespace py::literals;
  const Profile p = latest_profile();
  return py::dict("project_seconds"_a = p.project_seconds,
                  "composite_seconds"_a = p.composite_seconds,
                  "gradient_seconds"_a = p.gradient_seconds, "near_view"_a = p.near_view,
                  "conservative"_a = p.conservative, "tile_pairs"_a = p.tile_pairs,
                  "evaluated"_a = p.evaluated, "counted"_a = p.counted, "fitted"_a = p.fitted);
}

}  // namespace
}  // namespace simuli

PYBIND11_MODULE(kernels, module) {
  using namespace simuli;
  module.def("handlers", python_handlers<CpuBinding>);
  module.def("instruction_sets", instruction_sets, "Those that this processor has, best first.");
  module.def("profile", profile, "Times and counts of the latest compositing call.");
  module.def("limit_threads", [](int count) { thread_limit = count; });
}
