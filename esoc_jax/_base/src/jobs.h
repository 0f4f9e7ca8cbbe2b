// Shares work among the caller and a thread pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <thread>

namespace esoc {

// Hands out numbered jobs. The caller works too, and waits only for jobs that have
// started, so a busy pool cannot deadlock it.
class Jobs {
 public:
  explicit Jobs(int64_t count) : count_(count) {}

  template <class Job>
  void Work(const Job& job) {
    for (int64_t i; (i = next_.fetch_add(1)) < count_;) {
      job(i);
      finished_.fetch_add(1, std::memory_order_release);
    }
  }

  void Wait() const {
    while (finished_.load(std::memory_order_acquire) < count_) std::this_thread::yield();
  }

 private:
  const int64_t count_;
  std::atomic<int64_t> next_{0}, finished_{0};
};

template <class Pool, class Job>
void RunJobs(Pool& pool, int64_t count, const Job& job) {
  const auto jobs = std::make_shared<Jobs>(count);
  for (int64_t i = 1; i < std::min<int64_t>(pool.num_threads(), count); ++i) {
    // A thread that comes late finds no job left, and never follows the pointer.
    pool.Schedule([jobs, job = &job] { jobs->Work([job](int64_t i) { (*job)(i); }); });
  }
  jobs->Work(job);
  jobs->Wait();
}

}  // namespace esoc
