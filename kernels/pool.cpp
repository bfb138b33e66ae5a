#include "pool.h"

#include <pthread.h>
#include <signal.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace ctgpu {
namespace {

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;
uint64_t float_mode() { return _mm_getcsr(); }
void set_float_mode(uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
void relax() { _mm_pause(); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = 1 << 24;
uint64_t float_mode() {
  uint64_t mode;
  __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
void relax() { __asm__ volatile("yield"); }
#else
constexpr uint64_t kFlushBits = 0;
uint64_t float_mode() { return 0; }
void set_float_mode(uint64_t) {}
void relax() {}
#endif

constexpr int kPausesBeforeYield = 256;
constexpr std::chrono::microseconds kSpinBeforeSleep(400);

// The unclaimed tasks `[front, back)` and the number of threads allowed, in one word. A successful
// exchange therefore always claims a task of the current job, however late the worker is.
struct Ticket {
  static constexpr int kBits = 26;
  static constexpr uint64_t kMask = (uint64_t{1} << kBits) - 1;
  static constexpr int kMostThreads = 1024;
  uint64_t word;
  static Ticket make(int threads, int64_t count) {
    return {uint64_t(threads) << 2 * kBits | uint64_t(count) << kBits};
  }
  int64_t front() const { return word & kMask; }
  int64_t back() const { return word >> kBits & kMask; }
  bool offers(int thread) const { return front() < back() && thread < int(word >> 2 * kBits); }
};

class Pool {
 public:
  bool acquire() { return !busy_.exchange(true, std::memory_order_acquire); }

  // Runs one job and releases the pool. Returns whether every task found its memory.
  bool run(int threads, int64_t count, void (*task)(const void*, int64_t), const void* context) {
    threads = int(std::min<int64_t>({threads, count, Ticket::kMostThreads}));
    hire(threads - 1);
    task_ = task;
    context_ = context;
    mode_ = float_mode();
    failed_.store(false, std::memory_order_relaxed);
    unfinished_.store(count, std::memory_order_relaxed);
    ticket_.store(Ticket::make(threads, count).word);
    if (lowest_sleeper_.load() < threads) {
      std::lock_guard<std::mutex> lock(mutex_);
      lowest_sleeper_.store(Ticket::kMostThreads);
      alarm_.notify_all();
    }
    work(0);
    if (unfinished_.load(std::memory_order_acquire)) await_workers();
    const bool fine = !failed_.load(std::memory_order_relaxed);
    busy_.store(false, std::memory_order_release);
    return fine;
  }

 private:
  // Yielding at once would cost a whole time slice on a busy machine, for a wait of microseconds.
  void await_workers() const {
    const auto start = std::chrono::steady_clock::now();
    while (unfinished_.load(std::memory_order_acquire)) {
      if (std::chrono::steady_clock::now() - start < kSpinBeforeSleep) {
        for (int i = 0; i < 4; ++i) relax();
      } else {
        std::this_thread::sleep_for(std::chrono::microseconds(30));
      }
    }
  }

  void hire(int wanted) {
    if (workers_ >= wanted) return;
    sigset_t all, before;  // signals stay with Python's threads
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    try {
      for (; workers_ < wanted; ++workers_) std::thread(&Pool::serve, this, workers_ + 1).detach();
    } catch (const std::exception&) {
      // Out of threads: those we have share the tasks.
    }
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
  }

  // Even threads take tasks from the front and odd ones from the back, so that neighbouring
  // tasks, and like parts of successive jobs, tend to stay in one cache.
  void work(int thread) {
    const bool back = thread & 1;
    int64_t done = 0;
    Ticket seen{ticket_.load(std::memory_order_relaxed)};
    while (seen.offers(thread)) {
      const uint64_t next = back ? seen.word - (Ticket::kMask + 1) : seen.word + 1;
      if (!ticket_.compare_exchange_weak(seen.word, next, std::memory_order_acquire)) continue;
      if (thread && !done) set_float_mode(mode_);
      try {
        task_(context_, back ? seen.back() - 1 : seen.front());
      } catch (const std::bad_alloc&) {
        failed_.store(true, std::memory_order_relaxed);
      }
      ++done;
      seen.word = ticket_.load(std::memory_order_relaxed);
    }
    if (done) unfinished_.fetch_sub(done, std::memory_order_release);
  }

  void serve(int thread) {
    for (;;) {
      for (int spins = 0; spins < kPausesBeforeYield && !offered(thread); ++spins) relax();
      if (!offered(thread)) wait(thread);
      work(thread);
    }
  }

  void wait(int thread) {
    const auto until = std::chrono::steady_clock::now() + kSpinBeforeSleep;
    while (std::chrono::steady_clock::now() < until) {
      if (offered(thread)) return;
      std::this_thread::yield();
    }
    std::unique_lock<std::mutex> lock(mutex_);
    lowest_sleeper_.store(std::min(lowest_sleeper_.load(), thread));
    if (!offered(thread)) alarm_.wait(lock);
  }

  bool offered(int thread) const { return Ticket{ticket_.load()}.offers(thread); }

  alignas(64) std::atomic<uint64_t> ticket_{0};
  void (*task_)(const void*, int64_t) = nullptr;
  const void* context_ = nullptr;
  uint64_t mode_ = 0;
  alignas(64) std::atomic<int64_t> unfinished_{0};
  std::atomic<bool> failed_{false};
  alignas(64) std::atomic<bool> busy_{false};
  std::atomic<int> lowest_sleeper_{Ticket::kMostThreads};
  int workers_ = 0;
  std::mutex mutex_;
  std::condition_variable alarm_;
};

// Never destroyed, since its workers outlive `main`. The child of a fork has none of them, and
// starts afresh.
Pool& pool() {
  alignas(Pool) static char storage[sizeof(Pool)];
  static Pool* const instance = [] {
    pthread_atfork(nullptr, nullptr, [] { new (storage) Pool; });
    return new (storage) Pool;
  }();
  return *instance;
}

}  // namespace

void run_tasks(int threads, int64_t count, void (*task)(const void*, int64_t),
               const void* context) {
  if (uint64_t(count) > Ticket::kMask || !pool().acquire()) {
    for (int64_t i = 0; i < count; ++i) task(context, i);
  } else if (!pool().run(threads, count, task, context)) {
    throw std::bad_alloc();
  }
}

FlushDenormals::FlushDenormals(bool flush) : saved_(float_mode()) {
  if (flush) set_float_mode(saved_ | kFlushBits);
}

FlushDenormals::~FlushDenormals() { set_float_mode(saved_); }

}  // namespace ctgpu
