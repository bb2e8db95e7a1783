// Runs the threads of one block as fibres on the calling thread.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

namespace emulation {

// Threads start, and warps take turns, in the order given. Gives false if they would deadlock.
bool run_block(unsigned block, const std::vector<unsigned>& order,
               const std::function<void()>& thread);

}  // namespace emulation
