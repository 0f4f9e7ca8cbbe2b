// Solves one problem after another.
#pragma once

#include "certificates.h"
#include "interior_point.h"
#include "polish.h"
#include "second_opinion.h"
#include "worker.h"

namespace esoc {
namespace {

class Solver : public Worker {
 public:
  Solver(Memory& memory, const ConicTask& task, const Lifting& lifting,
         const Structure* structure)
      : Worker(memory, task, lifting, structure),
        method_(memory, form_, algebra_),
        referee_(memory, form_),
        polish_(memory, form_, face_system_, referee_),
        certificates_(memory, form_, face_system_.face, algebra_),
        clarabel_(memory, form_),
        guess_(memory, form_.n, form_.m),
        earlier_(memory, form_.n, form_.m),
        ray_(memory, task.n) {}

  void Run(const Item& item) {
    memory_.Clear();
    steps_ = 0;
    has_broken_down_ = false;
    problem_.Read(item);
    Write(item, Solve(item));
  }

 private:
  static constexpr Polish::Patience kFromGuess = {10, 4}, kFromNearby = {6, 1};
  // The progress at which a polish is first tried, and how much more each other try awaits.
  static constexpr double kFirstPolish = 1e-5, kNextPolish = 1e-2;
  static constexpr double kCareful = 1e-8;     // progress, from which a polish is careful
  static constexpr double kExhausted = 1e-18;  // progress

  int StepsLeft(int most) const {
    return int(Min<int64_t>(task_.max_steps - steps_, most));
  }
  bool IsDone() const { return referee_.best.verdict.is_final; }

  Status Solve(const Item& item) {
    if (!problem_.IsFinite()) return Status::kNonFiniteInput;
    if (task_.checks_convexity && !IsConvex()) {
      return Status::kNotConvex;
    }
    form_.Build();
    referee_.rule.Prepare();
    const double tolerance = item.Read(task_.tolerance);
    referee_.Begin(tolerance, Goal::kSolution);
    Status status = ReadGuess(item) ? FromGuess() : Status::kOutOfSteps;
    if (status == Status::kOutOfSteps) status = FromNothing(Goal::kSolution);
    if (status != Status::kUnbounded) return status;

    // A direction of descent proves a problem unbounded only if some point is feasible.
    for (int j = 0; j < task_.n; ++j) ray_[j] = certificates_.ray[j];
    form_.ChargeForSlacks(referee_.best.units, referee_.best.point);
    referee_.Begin(tolerance, Goal::kFeasiblePoint);
    status = FromNothing(Goal::kFeasiblePoint);
    return status == Status::kSolved ? Status::kUnbounded : status;
  }

  bool IsConvex() {
    if (!task_.has_p) return true;
    problem_.FindMargins(ray_);
    return algebra_.IsDefinite(ray_);
  }

  Status FromNothing(Goal goal) {
    Status status = Status::kOutOfSteps;
    if (task_.asks_clarabel != AsksClarabel::kOnly && StepsLeft(1)) {
      method_.Start();
      status = Follow(goal);
    }
    // Dense algebra pivots, so there Clarabel seldom knows better.
    const bool asks = task_.asks_clarabel == AsksClarabel::kOnly ||
                      (task_.asks_clarabel == AsksClarabel::kIfUndecided &&
                       (problem_.structure || task_.A.is_sparse));
    for (int effort = 0; asks && effort < shared::CLARABEL_EFFORTS; ++effort) {
      if (status != Status::kOutOfSteps || !StepsLeft(1)) break;
      status = FromClarabel(effort);
    }
    const bool is_open = status != Status::kInfeasible && status != Status::kUnbounded;
    return is_open && referee_.best.verdict.passes ? Status::kSolved : status;
  }

  // Its claim says only what to test.
  Status FromClarabel(int effort) {
    const Iterate& point = method_.point;
    const auto [claim, steps] = clarabel_.Ask(effort, StepsLeft(INT32_MAX), point);
    steps_ += steps;
    if (!(Largest(point.x) + Largest(point.y) < kInf)) return Status::kOutOfSteps;
    if (claim == Status::kInfeasible)
      return certificates_.IsContradiction(point.y) ? claim : Status::kOutOfSteps;
    // Rounding can give an unbounded problem a huge solution, which is then a ray too.
    certificates_.Begin();
    if (claim == Status::kSolved ? certificates_.FindRay(point)
                                 : certificates_.IsNearRay(point))
      return Status::kUnbounded;
    if (claim == Status::kUnbounded) return Status::kOutOfSteps;
    polish_.StartAt(point);
    steps_ += polish_.Quickly(kFromNearby, StepsLeft(shared::POLISH_STEPS));
    // From so near, one rough step meets the rule, and leaves an ill-conditioned x inexact.
    if (IsDone())
      steps_ += polish_.Carefully(StepsLeft(1));
    else
      PolishCarefully(nullptr);
    // If the polish has failed, a tighter effort may find the active set.
    return IsDone() ? Status::kSolved : Status::kOutOfSteps;
  }

  void PolishCarefully(const Iterate* earlier) {
    referee_.Judge(method_.point);
    polish_.StartAt(method_.point, earlier);
    steps_ += polish_.Carefully(StepsLeft(shared::POLISH_STEPS));
  }

  // Zeros mean no guess.
  bool ReadGuess(const Item& item) {
    if (!task_.start_x.data) return false;
    const Iterate& given = referee_.best.point;
    item.Read(task_.start_x, given.x);
    item.Read(task_.start_y, given.y);
    item.Read(task_.start_s, given.s);
    if (Largest(given.x) + Largest(given.y) + Largest(given.s) == 0) return false;
    for (int i = 0; i < task_.m; ++i) given.s[i] = problem_.IsMasked(i) ? kInf : given.s[i];
    // The guess may come from other slopes, and so lie outside these cones.
    form_.FromAnywhere(given, guess_);
    return true;
  }

  // If the active set has hardly changed, a Newton step or two suffice.
  Status FromGuess() {
    polish_.StartAt(guess_);
    steps_ += polish_.Quickly(
        kFromGuess, Min<int64_t>(shared::POLISH_STEPS, (task_.max_steps + 1) / 2));
    if (IsDone()) return Status::kSolved;
    if (task_.asks_clarabel == AsksClarabel::kOnly) return Status::kOutOfSteps;
    method_.StartNear(guess_);
    return Follow(Goal::kSolution);
  }

  // Takes interior point steps, and tries to finish with a polish from time to time.
  Status Follow(Goal goal) {
    const Iterate& point = method_.point;
    certificates_.Begin();
    double polishes_at = kFirstPolish;
    for (int left = shared::MOST_BARRIER_STEPS; StepsLeft(left); --left) {
      point.CopyTo(earlier_);
      ++steps_;
      const bool has_moved = method_.Step();
      has_broken_down_ = !method_.HasFiniteStep();
      // A point may pass only because its terms are large. A clear contradiction beats it.
      const bool has_passed = referee_.best.verdict.passes;
      if (has_moved &&
          certificates_.IsContradiction(point.y, has_passed * referee_.tolerance()))
        return Status::kInfeasible;
      if (has_moved && !has_passed && certificates_.FindRay(point))
        return Status::kUnbounded;
      const bool is_last = !has_moved || left == 1 || method_.Remaining() < kExhausted;
      // Any feasible point will do, and there may be no solution for a polish to find.
      if (goal == Goal::kFeasiblePoint && method_.Remaining() < kFirstPolish &&
          referee_.Judge(point).passes)
        return Status::kSolved;
      if (!is_last && method_.Remaining() > polishes_at) continue;
      polishes_at = method_.Remaining() * kNextPolish;
      polish_.StartAt(point, has_moved ? &earlier_ : nullptr);
      steps_ += polish_.Quickly(kFromNearby, StepsLeft(shared::POLISH_STEPS));
      if (!IsDone() && (is_last || method_.Remaining() < kCareful))
        PolishCarefully(has_moved ? &earlier_ : nullptr);
      if (IsDone()) return Status::kSolved;
      if (is_last) break;
    }
    referee_.Judge(point);
    return referee_.best.verdict.passes ? Status::kSolved : Status::kOutOfSteps;
  }

  // Leaves the point to return in referee_.best.
  void Conclude(Status status) {
    Answer& answer = referee_.best;
    const Iterate& point = answer.point;
    const bool is_refused =
        status == Status::kNonFiniteInput || status == Status::kNotConvex;
    if (status == Status::kSolved) return;
    if (status == Status::kUnbounded) {
      SetMultiple(1 / Largest(ray_), ray_, point.x);
      for (int j = 0; j < task_.n; ++j) point.x[j] *= answer.units.columns[j];
    } else if (status == Status::kInfeasible) {
      referee_.KeepContradiction(method_.point.y);
    }
    bool is_finite = !is_refused && Largest(point.x) + Largest(point.y) < kInf;
    for (int i = 0; i < task_.m; ++i)
      is_finite &= problem_.IsMasked(i) || Abs(point.s[i]) < kInf;
    if (!is_finite) point.Clear();
    for (int i = 0; i < task_.m && !is_refused; ++i) {
      if (problem_.IsMasked(i)) point.s[i] = kInf;
    }
    Fill(answer.units.rows, 1);
    Fill(answer.units.columns, 1);
    Fill(answer.v, 0);
    answer.units.curvature = answer.units.primal = answer.units.dual = 1;
  }

  double ObjectiveFor(Status status) const {
    if (status == Status::kInfeasible) return kInf;
    if (status == Status::kUnbounded) return -kInf;
    if (status != Status::kSolved && status != Status::kOutOfSteps) return kNan<double>;
    return referee_.rule.Objective(referee_.best.point.x);
  }

  Reason ReasonFor(Status status) const {
    if (status != Status::kOutOfSteps) return Reason::kNone;
    if (!StepsLeft(1)) return Reason::kStepLimit;
    return has_broken_down_ ? Reason::kFailedFactorization : Reason::kStalled;
  }

  void Write(const Item& item, Status status) {
    Conclude(status);
    const auto& [point, units, v, verdict] = referee_.best;
    item.Write(point.x, task_.x);
    item.Write(point.y, task_.y);
    item.Write(point.s, task_.s);
    item.Write(ObjectiveFor(status), task_.objective);
    *(Status*)item.Of(task_.status) = status;
    *(int32_t*)item.Of(task_.steps) = steps_;
    if (task_.reason.data) *(Reason*)item.Of(task_.reason) = ReasonFor(status);

    const BatchedScaling& scaling = task_.scaling;
    item.Write(units.rows, scaling.rows);
    item.Write(units.columns, scaling.columns);
    item.Write(units.curvature, scaling.curvature);
    item.Write(units.primal, scaling.primal);
    item.Write(units.dual, scaling.dual);
    const double most = (task_.is_single ? __FLT_MAX__ : __DBL_MAX__) / 2;
    for (int j = 0; j < task_.n; ++j) {
      ray_[j] =
          status == Status::kSolved ? point.x[j] / (units.columns[j] * units.primal) : 0;
    }
    for (int i = 0; i < task_.m; ++i) v[i] = Max(Min(v[i], most), -most);
    item.Write(ray_, task_.root);
    item.Write(v, task_.root, task_.n);
  }

  InteriorPoint method_;
  Referee referee_;
  Polish polish_;
  Certificates certificates_;
  SecondOpinion clarabel_;
  const Iterate guess_, earlier_;
  const Array ray_;  // also serves as n numbers of working space
  int steps_ = 0;
  bool has_broken_down_ = false;
};

}  // namespace
}  // namespace esoc
