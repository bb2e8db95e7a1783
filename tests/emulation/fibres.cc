#include "fibres.h"

#include <cuda_runtime.h>
#include <ucontext.h>

#include <memory>

namespace emulation {
namespace {

constexpr unsigned kWarp = 32, kMaxThreads = 1024;
constexpr size_t kStackBytes = 256 << 10;

enum class State { kReady, kInWarpCall, kAtBarrier, kEnded };

// swapcontext makes a system call each time; the compiler's own jumps make none.
// `noipa` stops it from assuming anything of what happens during one.
struct Jump {
  void* registers[5];
};

[[gnu::noinline, gnu::noipa, gnu::no_sanitize_address]] void resume(Jump& to) {
  __builtin_longjmp(to.registers, 1);
}

[[gnu::noinline, gnu::noipa, gnu::no_sanitize_address]] void pass_over(Jump& from, Jump& to) {
  if (!__builtin_setjmp(from.registers)) resume(to);
}

struct Fibre {
  std::unique_ptr<char[]> stack;
  Jump jump;
  State state = State::kEnded;
  unsigned warp_calls = 0;
  bool vote = false;
};

struct Block {
  Fibre fibres[kMaxThreads];
  Jump scheduler;
  const std::function<void()>* thread;
  unsigned index, current;
  uint32_t values[2][kMaxThreads];  // by turns, as a lane may write before the last has read
  bool any_vote, partial_mask;
};

thread_local Block* block;

void wait(State state) {
  Fibre& fibre = block->fibres[block->current];
  fibre.state = state;
  pass_over(fibre.jump, block->scheduler);
}

void fibre_main() {
  for (;;) {
    (*block->thread)();
    wait(State::kEnded);
  }
}

[[gnu::noinline, gnu::noipa, gnu::no_sanitize_address]] void enter(ucontext_t& context) {
  if (!__builtin_setjmp(block->scheduler.registers)) setcontext(&context);
}

void run(unsigned thread) {
  Fibre& fibre = block->fibres[block->current = thread];
  if (fibre.stack) return pass_over(block->scheduler, fibre.jump);
  fibre.stack.reset(new char[kStackBytes]);
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {fibre.stack.get(), 0, kStackBytes};
  makecontext(&context, fibre_main, 0);
  enter(context);
}

// Until the warp reaches a barrier or ends. Gives false if only some lanes make a warp call.
bool run_warp(const unsigned* threads) {
  for (;;) {
    unsigned calling = 0;
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      const State& state = block->fibres[threads[lane]].state;
      if (state == State::kReady || state == State::kInWarpCall) run(threads[lane]);
      calling += state == State::kInWarpCall;
    }
    if (calling < kWarp) return calling == 0 && !block->partial_mask;
  }
}

}  // namespace

Place thread_place() { return {block->current}; }
Place block_place() { return {block->index}; }

const uint32_t* exchange(unsigned mask, uint32_t value) {
  const unsigned thread = block->current;
  uint32_t* values = block->values[block->fibres[thread].warp_calls++ % 2];
  block->partial_mask |= mask != 0xffffffffu;
  values[thread] = value;
  wait(State::kInWarpCall);
  return values + thread / kWarp * kWarp;
}

bool barrier(bool vote) {
  block->fibres[block->current].vote = vote;
  wait(State::kAtBarrier);
  return block->any_vote;
}

bool run_block(unsigned index, const std::vector<unsigned>& order,
               const std::function<void()>& thread) {
  if (!block) block = new Block();
  block->index = index, block->thread = &thread;
  for (unsigned i : order) block->fibres[i].warp_calls = 0;
  for (;;) {
    for (unsigned i : order) block->fibres[i].state = State::kReady;
    bool whole = true, any_vote = false;
    for (size_t i = 0; i < order.size() && whole; i += kWarp) whole = run_warp(&order[i]);
    size_t waiting = 0;
    for (unsigned i : order) {
      waiting += block->fibres[i].state == State::kAtBarrier;
      any_vote |= block->fibres[i].vote;
    }
    if (whole && waiting == 0) return true;
    if (!whole || waiting < order.size()) break;
    block->any_vote = any_vote;
  }
  block = nullptr;  // its fibres are stuck halfway, so they are left behind
  return false;
}

}  // namespace emulation
