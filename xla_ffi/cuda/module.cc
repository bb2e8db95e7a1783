// The Python module of the CUDA back end. The runtime is linked in and finds the driver only at the
// first call, so this imports on a machine that has none.
#include "cuda/device.h"
#include "python_handlers.h"

namespace simuli {
namespace {

struct CudaBinding {
  using Device = CudaDevice;

  template <void (*kOperation)(Device&, Buffers&)>
  static XLA_FFI_Error* handler(XLA_FFI_CallFrame* call) {
    static const auto* bound =
        ffi::Ffi::Bind()
            .Ctx<ffi::PlatformStream<cudaStream_t>>()
            .Ctx<ffi::ScratchAllocator>()
            .RemainingArgs()
            .RemainingRets()
            .To([](cudaStream_t stream, ffi::ScratchAllocator scratch, ffi::RemainingArgs in,
                   ffi::RemainingRets out) {
              Device device = {stream, [&](size_t bytes) {
                                 return scratch.Allocate(bytes, 16).value_or(nullptr);
                               }};
              return guarded(kOperation, device, Buffers(in, out));
            })
            .release();
    return bound->Call(call);
  }
};

}  // namespace
}  // namespace simuli

PYBIND11_MODULE(kernels, module) {
  module.def("handlers", simuli::python_handlers<simuli::CudaBinding>);
  module.attr("architectures") = SIMULI_CUDA_ARCHITECTURES;
}
