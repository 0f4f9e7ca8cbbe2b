// Shares the problems of a conic task among the caller and a thread pool.
#pragma once

#include "conic_plan.h"
#include "threads.h"

namespace esoc {

class SharedQueue final : public ProblemQueue {
 public:
  SharedQueue(ProblemRange problems, int64_t length)
      : next_(problems.begin), end_(problems.end), length_(std::max<int64_t>(length, 1)) {}

  bool Take(ProblemRange& range) override {
    range.begin = next_.fetch_add(length_);
    range.end = std::min(range.begin + length_, end_);
    return range.begin < end_;
  }

 private:
  std::atomic<int64_t> next_;
  const int64_t end_, length_;
};

enum class Shortage { kNone, kForeseen, kUnforeseen, kOfTime };  // the others of memory

// Dense algebra pivots, and so decides some problems that sparse algebra does not. Returns
// false if memory ran out.
inline bool RetryDensely(const Variant& variant, ConicTask task, ProblemRange problems) {
  if (task.operation != ConicOperation::kSolve || task.asks_clarabel == AsksClarabel::kOnly)
    return true;
  task.asks_clarabel = AsksClarabel::kNever;
  for (int64_t i = problems.begin; i < problems.end; ++i) {
    SharedQueue one({i, i + 1}, 1);
    if (HasGivenUp(task, i) && !variant.conic(task, nullptr, one)) return false;
  }
  return true;
}

// For problems that share their indices. `side_by_side` counts the calls that run at once.
template <class Pool>
Shortage RunAlike(const Variant& variant, ConicTask task, ProblemRange problems,
                  int64_t side_by_side, Pool& pool) {
  constexpr double kNanosecondsPerThread = 8000;  // of steps; outweighs waking one
  constexpr int64_t kRangesPerThread = 32;        // problems differ in their steps
  constexpr int kSharesWithClarabel = 4;  // of memory, where the kernel alone takes one
  Plan plan;
  try {
    plan = PlanFor(task, problems);
  } catch (const std::bad_alloc&) {
    return Shortage::kUnforeseen;
  }
  if (plan.is_declined) return Shortage::kOfTime;
  // Clarabel aborts the process if its own factors, which also hold indices, do not fit.
  const bool has_room_for_clarabel = plan.threads >= kSharesWithClarabel * side_by_side;
  if (task.asks_clarabel == AsksClarabel::kIfUndecided && !has_room_for_clarabel)
    task.asks_clarabel = AsksClarabel::kNever;
  if (task.asks_clarabel != AsksClarabel::kNever) plan.threads /= kSharesWithClarabel;
  if (plan.threads < side_by_side) return Shortage::kForeseen;
  const int64_t count = problems.end - problems.begin;
  const double worthwhile = std::max(count * plan.nanoseconds / kNanosecondsPerThread, 1.0);
  const int64_t threads =
      std::min<double>({double(std::max<int64_t>(pool.num_threads(), 1)), double(count),
                        worthwhile, plan.threads});
  SharedQueue queue(problems, count / (kRangesPerThread * threads));
  std::atomic<Shortage> shortage{Shortage::kNone};
  RunJobs(pool, threads, [&](int64_t) {
    if (!variant.conic(task, plan.structure, queue)) shortage = Shortage::kUnforeseen;
  });
  if (shortage != Shortage::kNone || !plan.has_dense_fallback) return shortage;
  return RetryDensely(variant, task, problems) ? Shortage::kNone : Shortage::kUnforeseen;
}

template <class Pool>
Shortage RunInParallel(const Variant& variant, const ConicTask& task, Pool& pool) {
  ProblemRange all = {0, 1};
  for (int axis = 0; axis < task.axes; ++axis) all.end *= task.batch[axis];
  if (all.end == 0) return Shortage::kNone;
  if (SharesIndices(task, all)) return RunAlike(variant, task, all, 1, pool);
  const int64_t side_by_side =
      std::min<int64_t>(std::max<int64_t>(pool.num_threads(), 1), all.end);
  std::atomic<Shortage> shortage{Shortage::kNone};
  RunJobs(pool, all.end, [&](int64_t i) {
    const Shortage own = RunAlike(variant, task, {i, i + 1}, side_by_side, pool);
    if (own != Shortage::kNone) shortage = own;
  });
  return shortage;
}

}  // namespace esoc
