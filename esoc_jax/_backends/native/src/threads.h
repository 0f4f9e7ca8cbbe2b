// Shares the rows of a task among the caller and a thread pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <thread>

#include "task.h"

namespace esoc {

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

// Hands out chunks of rows. The caller works too, and waits only for chunks that have
// started, so a busy pool cannot deadlock it.
class SharedRows {
 public:
  SharedRows(const Variant& variant, const Task& task, int64_t rows, int64_t chunk)
      : variant_(variant), task_(task), rows_(rows), chunk_(chunk) {}

  // Returns false, and leaves the rows to others, if there is no memory for scratch.
  bool Work() {
    if (next_.load(std::memory_order_relaxed) >= rows_) return true;
    const Scratch scratch(variant_.scratch_bytes(task_));
    if (!scratch.data()) return false;
    for (int64_t begin; (begin = next_.fetch_add(chunk_)) < rows_;) {
      const int64_t end = std::min(begin + chunk_, rows_);
      variant_.run(task_, begin, end, scratch.data());
      finished_.fetch_add(end - begin, std::memory_order_release);
    }
    return true;
  }

  // Lets no further chunk start, and waits for the others.
  void Finish() {
    const int64_t started = std::min(next_.exchange(rows_), rows_);
    while (finished_.load(std::memory_order_acquire) < started) std::this_thread::yield();
  }

 private:
  const Variant& variant_;
  const Task task_;
  const int64_t rows_, chunk_;
  std::atomic<int64_t> next_{0}, finished_{0};
};

// Returns false if memory ran out.
template <class Pool>
bool RunInParallel(const Variant& variant, const Task& task, int64_t rows, Pool& pool) {
  constexpr int64_t kNumbersPerChunk = 1 << 15;  // outweighs waking a thread
  constexpr int64_t kWidestTile = 16;
  int64_t chunk = std::max<int64_t>(kNumbersPerChunk / (task.p + task.q), 1);
  if (chunk > kWidestTile) chunk -= chunk % kWidestTile;
  if (rows < 2 * chunk) return SharedRows(variant, task, rows, rows).Work();

  const int64_t threads = std::clamp<int64_t>(pool.num_threads(), 1, rows / chunk);
  // Longer runs of rows prefetch better, and keep threads off each other's pages.
  chunk *= std::max<int64_t>(rows / (16 * threads * chunk), 1);
  const auto shared = std::make_shared<SharedRows>(variant, task, rows, chunk);
  for (int64_t i = 1; i < threads; ++i) pool.Schedule([shared] { shared->Work(); });
  const bool had_memory = shared->Work();
  shared->Finish();
  return had_memory;
}

}  // namespace esoc
