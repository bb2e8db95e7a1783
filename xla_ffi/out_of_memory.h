#pragma once

#include <stdexcept>

namespace simuli {

// Unlike std::bad_alloc, it can say what to do.
struct OutOfMemory : std::runtime_error {
  using std::runtime_error::runtime_error;
};

}  // namespace simuli
