// A back end's handlers by name, as jax.ffi.register_ffi_target takes them.
#pragma once

#include <pybind11/pybind11.h>

#include "handlers.h"

namespace simuli {

template <class Binding>
pybind11::dict python_handlers() {
  pybind11::dict handlers;
  for_each_handler<Binding>([&](const char* name, XLA_FFI_Handler* handler) {
    handlers[name] = pybind11::capsule(reinterpret_cast<void*>(handler));
  });
  return handlers;
}

}  // namespace simuli
