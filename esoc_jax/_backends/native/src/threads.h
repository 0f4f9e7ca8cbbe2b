// Shares the rows of a task among the caller and a thread pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <new>

#include "_base/src/jobs.h"
#include "task.h"

namespace esoc {

constexpr int64_t kNumbersPerJob = 1 << 15;  // outweighs waking a thread

class Scratch {
 public:
  explicit Scratch(size_t bytes)
      : data_(bytes <= sizeof(local_) ? local_
                                      : operator new(bytes, kAlignment, std::nothrow)) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() {
    if (data_ != local_) operator delete(data_, kAlignment);
  }
  void* data() const { return data_; }

 private:
  static constexpr std::align_val_t kAlignment{kScratchAlignment};
  alignas(kScratchAlignment) char local_[8192];
  void* data_;
};

template <class Pool>
struct PoolHelpers final : Helpers {
  explicit PoolHelpers(Pool& pool) : pool(pool) {}
  void ForEach(int count, void (*work)(void*, int), void* context) override {
    RunJobs(pool, count, [=](int64_t i) { work(context, int(i)); });
  }
  Pool& pool;
};

// Returns false if memory ran out.
template <class Pool>
bool RunInParallel(const Routines& routines, const Task& task, int64_t rows, Pool& pool) {
  constexpr int64_t kSharedRow = 1 << 18, kWidestTile = 16;
  std::atomic<bool> had_memory{true};
  const auto run = [&](int64_t begin, int64_t end, Helpers* helpers) {
    const Scratch scratch(routines.scratch_bytes(task));
    if (!scratch.data()) return had_memory.store(false);
    routines.run(task, begin, end, scratch.data(), helpers);
  };

  const int64_t width = task.p + task.q, threads = std::max<int64_t>(pool.num_threads(), 1);
  int64_t length = std::max<int64_t>(kNumbersPerJob / width, 1);
  const bool is_sequential = rows > 1 && (task.operation == Operation::kMonotone ||
                                          task.operation == Operation::kMonotoneProduct);
  if (width >= kSharedRow && rows < 4 * threads && !is_sequential) {
    PoolHelpers<Pool> helpers(pool);
    run(0, rows, &helpers);
  } else if (rows < 2 * length) {
    run(0, rows, nullptr);
  } else {
    // Longer runs of rows prefetch better, and keep threads off each other's pages.
    length *= std::max<int64_t>(rows / (16 * threads * length), 1);
    if (length > kWidestTile) length -= length % kWidestTile;
    RunJobs(pool, (rows + length - 1) / length,
            [&](int64_t i) { run(i * length, std::min((i + 1) * length, rows), nullptr); });
  }
  return had_memory;
}

// Returns false if memory ran out.
template <class Pool>
bool RunInParallel(const Routines& routines, const FactorsTask& task, Pool& pool) {
  const int64_t blocks =
      (task.rows + task.block_rows - 1) / task.block_rows * task.section_count;
  const int64_t worthwhile = std::min(task.rows * task.width / kNumbersPerJob, blocks);
  const int64_t jobs =
      std::max<int64_t>(std::min<int64_t>(worthwhile, 16 * pool.num_threads()), 1);
  std::atomic<bool> had_memory{true};
  RunJobs(pool, jobs, [&](int64_t i) {
    const Scratch scratch(routines.factors_scratch_bytes(task));
    if (!scratch.data()) return had_memory.store(false);
    routines.run_factors(task, blocks * i / jobs, blocks * (i + 1) / jobs, scratch.data());
  });
  return had_memory;
}

}  // namespace esoc
