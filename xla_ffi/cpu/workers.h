// Parallel loops on a thread pool that the calling thread may itself belong to.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

namespace simuli {

class Workers {
 public:
  using Schedule = std::function<void(std::function<void()>)>;

  Workers(int count, Schedule schedule)
      : count_(std::max(count, 1)), schedule_(std::move(schedule)) {}

  int count() const { return count_; }

  // Calls body(task, worker) for every task; no two threads share a worker number.
  //
  // The caller takes tasks too, and waits only for those that have started. Waiting for a helper
  // to start would deadlock when every thread of the pool is inside a handler, as under pmap.
  void run(int64_t tasks, const std::function<void(int64_t, int)>& body) const {
    const auto loop = std::make_shared<Loop>();
    loop->tasks = tasks;
    loop->body = &body;
    for (int worker = 1; worker < std::min<int64_t>(count_, tasks); ++worker) {
      schedule_([loop, worker] { loop->work(worker); });
    }
    loop->work(0);
    while (loop->finished.load(std::memory_order_acquire) < tasks) std::this_thread::yield();
    if (loop->failure) std::rethrow_exception(loop->failure);
  }

 private:
  struct Loop {
    int64_t tasks;
    const std::function<void(int64_t, int)>* body;
    std::atomic<int64_t> next{0}, finished{0};
    std::mutex mutex;
    std::exception_ptr failure;

    void work(int worker) {
      int64_t done = 0;
      for (int64_t task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks; ++done) {
        try {
          (*body)(task, worker);
        } catch (...) {
          const std::lock_guard<std::mutex> lock(mutex);
          failure = std::current_exception();
        }
      }
      finished.fetch_add(done, std::memory_order_release);
    }
  };

  int count_;
  Schedule schedule_;
};

}  // namespace simuli
