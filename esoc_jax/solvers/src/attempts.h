// The attempts that a conic task's problems get, and how threads share them.
#pragma once

#include <vector>

#include "_base/src/jobs.h"
#include "plan/plan.h"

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

struct Attempt {
  const Structure* structure;  // null for dense algebra
  AsksClarabel asks_clarabel;
  double threads;  // that memory has room for
  bool is_retry;   // it takes only the problems on which the others have given up
};

// In order. `side_by_side` counts the calls that run at once.
inline std::vector<Attempt> AttemptsFor(const ConicTask& task, const Plan& plan,
                                        int64_t side_by_side) {
  constexpr int kSharesWithClarabel = 4;  // of memory, where the kernel alone takes one
  AsksClarabel asks = task.asks_clarabel;
  // Clarabel aborts the process if its own factors, which also hold indices, do not fit.
  const bool has_room = plan.threads >= kSharesWithClarabel * side_by_side;
  if (asks == AsksClarabel::kIfUndecided && !has_room) asks = AsksClarabel::kNever;
  const int shares = asks == AsksClarabel::kNever ? 1 : kSharesWithClarabel;
  std::vector<Attempt> attempts = {{plan.structure, asks, plan.threads / shares, false}};
  // Dense algebra pivots, and so decides some problems that sparse algebra does not.
  if (plan.has_dense_fallback && task.operation == ConicOperation::kSolve &&
      asks != AsksClarabel::kOnly) {
    attempts.push_back({nullptr, AsksClarabel::kNever, 1, true});
  }
  return attempts;
}

// Returns false if memory ran out.
template <class Pool>
bool Make(const Attempt& attempt, ConicRoutine* solver, ConicTask task,
          ProblemRange problems, double nanoseconds, Pool& pool) {
  constexpr double kNanosecondsPerThread = 8000;  // of steps; outweighs waking one
  constexpr int64_t kRangesPerThread = 32;        // problems differ in their steps
  task.asks_clarabel = attempt.asks_clarabel;
  if (attempt.is_retry) {
    for (int64_t i = problems.begin; i < problems.end; ++i) {
      SharedQueue one({i, i + 1}, 1);
      if (HasGivenUp(task, i) && !solver(task, attempt.structure, one)) return false;
    }
    return true;
  }
  const int64_t count = problems.end - problems.begin;
  const double worthwhile = std::max(count * nanoseconds / kNanosecondsPerThread, 1.0);
  const int64_t threads =
      std::min<double>({double(std::max<int64_t>(pool.num_threads(), 1)), double(count),
                        worthwhile, attempt.threads});
  SharedQueue queue(problems, count / (kRangesPerThread * threads));
  std::atomic<bool> had_memory{true};
  RunJobs(pool, threads, [&](int64_t) {
    if (!solver(task, attempt.structure, queue)) had_memory = false;
  });
  return had_memory;
}

// For problems that share their indices.
template <class Pool>
Shortage RunAlike(ConicRoutine* solver, const ConicTask& task, ProblemRange problems,
                  int64_t side_by_side, Pool& pool) {
  Plan plan;
  try {
    plan = PlanFor(task, problems);
  } catch (const std::bad_alloc&) {
    return Shortage::kUnforeseen;
  }
  if (plan.is_declined) return Shortage::kOfTime;
  for (const Attempt& attempt : AttemptsFor(task, plan, side_by_side)) {
    if (!attempt.is_retry && attempt.threads < side_by_side) return Shortage::kForeseen;
    if (!Make(attempt, solver, task, problems, plan.nanoseconds, pool))
      return Shortage::kUnforeseen;
  }
  return Shortage::kNone;
}

template <class Pool>
Shortage RunInParallel(ConicRoutine* solver, const ConicTask& task, Pool& pool) {
  ProblemRange all = {0, 1};
  for (int axis = 0; axis < task.axes; ++axis) all.end *= task.batch[axis];
  if (all.end == 0) return Shortage::kNone;
  if (SharesIndices(task, all)) return RunAlike(solver, task, all, 1, pool);
  const int64_t side_by_side =
      std::min<int64_t>(std::max<int64_t>(pool.num_threads(), 1), all.end);
  std::atomic<Shortage> shortage{Shortage::kNone};
  RunJobs(pool, all.end, [&](int64_t i) {
    const Shortage own = RunAlike(solver, task, {i, i + 1}, side_by_side, pool);
    if (own != Shortage::kNone) shortage = own;
  });
  return shortage;
}

}  // namespace esoc
