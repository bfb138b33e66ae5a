// A small persistent thread pool.
#pragma once

#include <cstdint>

namespace ctgpu {

// Calls `task(context, i)` for each `i < count` on at most `threads` threads, the caller included.
// The caller never waits for a worker that has not begun a task, so a busy machine costs little.
// If the pool is in use, by another thread or by an enclosing call, the caller does all the work.
// Tasks run in the caller's floating-point mode. Throws `std::bad_alloc` if any task did.
void run_tasks(int threads, int64_t count, void (*task)(const void*, int64_t), const void* context);

template <class Task>
void parallel(int threads, int64_t count, const Task& task) {
  if (threads < 2 || count < 2) {
    for (int64_t i = 0; i < count; ++i) task(i);
    return;
  }
  run_tasks(
      threads, count, [](const void* self, int64_t i) { (*static_cast<const Task*>(self))(i); },
      &task);
}

// While one lives, this thread treats denormal numbers as zero if `flush` is set.
class FlushDenormals {
 public:
  explicit FlushDenormals(bool flush);
  ~FlushDenormals();
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;

 private:
  uint64_t saved_;
};

}  // namespace ctgpu
