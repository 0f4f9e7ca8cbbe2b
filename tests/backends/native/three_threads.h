// Stands in for XLA's thread pool.
#pragma once

#include <cstdint>
#include <thread>
#include <vector>

struct Threads {
  int64_t num_threads() const { return 3; }
  template <class Work>
  void Schedule(Work work) {
    running.emplace_back(work);
  }
  ~Threads() {
    for (auto& thread : running) thread.join();
  }
  std::vector<std::thread> running;
};
