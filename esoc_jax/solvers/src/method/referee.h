// Turns lifted points into the user's, judges them by the rule, and keeps the best.
#pragma once

#include "../problem/standard_form.h"
#include "rule.h"

namespace esoc {
namespace {

enum class Goal { kSolution, kFeasiblePoint };

// What is known of a lifted point's.
enum class Residuals { kUnknown, kNearRounding, kRounding };

struct Verdict {
  double error = kInf;  // the gap follows from the residuals, but has far more rounding
  bool passes = false;
  bool is_final = false;  // no other point could be better by more than rounding
};

// A point in the user's data, and its root [x, y - s] in these units.
struct Answer {
  Iterate point;
  Units units;
  Array v;
  Verdict verdict;

  Answer(Memory& memory, int n, int m)
      : point(memory, n, m), units(memory, n, m), v(memory, m) {}
};

class Referee {
 public:
  static constexpr double kSlight = 1e-10;  // an error that rounding may explain

  Rule rule;
  Answer best;

  Referee(Memory& memory, const StandardForm& form)
      : rule(memory, form.problem),
        best(memory, form.problem.n, form.problem.m),
        form_(form),
        problem_(form.problem),
        trial_(memory, problem_.n, problem_.m) {}

  void Begin(double tolerance, Goal goal) {
    tolerance_ = tolerance;
    rows_only_ = goal == Goal::kFeasiblePoint;
    best.verdict = {};
  }

  double tolerance() const { return tolerance_; }

  Verdict Judge(const Iterate& lifted, Residuals residuals = Residuals::kUnknown) {
    Lower(lifted, trial_);
    const Errors errors = rule.Of(trial_.point);
    const double error = rows_only_ ? WithinReach(errors.feasibility, lifted)
                                    : Max(errors.primal, errors.dual);
    const bool passes = error <= tolerance_ && (rows_only_ || errors.gap <= tolerance_);
    // A row with small terms holds the rounding of the large ones, and then gets no better.
    const bool has_settled =
        residuals == Residuals::kRounding ||
        (residuals == Residuals::kNearRounding && best.verdict.error <= kSlight &&
         error > kBetter * best.verdict.error);
    const bool is_rounding = error <= Max(2 * problem_.eps, shared::POLISHED) ||
                             (error <= kSlight && has_settled);
    const Verdict verdict =
        trial_.verdict = {error, passes, passes && (rows_only_ || is_rounding)};
    const bool was_final = best.verdict.is_final;
    const bool is_better = verdict.passes != best.verdict.passes
                               ? verdict.passes
                               : error < best.verdict.error || error <= 2 * problem_.eps;
    if (is_better) {
      const Answer former = best;
      best = trial_;
      trial_ = former;
    }
    best.verdict.is_final = was_final || verdict.is_final;
    return verdict;
  }

  // Makes the best point a certificate of infeasibility, from lifted multipliers.
  void KeepContradiction(Array lifted) {
    const Iterate& point = best.point;
    const Array rows = best.units.rows;
    form_.UsersUnits(best.units);
    form_.LowerMultipliers(lifted, best.v);
    for (int i = 0; i < problem_.m; ++i) {
      best.v[i] = problem_.IsMasked(i) ? -kInf : best.v[i] / rows[i];
      if (problem_.relaxation.IsSoft(i)) best.v[i] = 0;
    }
    problem_.Decompose(rows, best.v, point.y, point.s);
    const double size = Largest(point.y);
    for (int i = 0; i < problem_.m; ++i) point.y[i] *= rows[i] / size;
    Fill(point.x, 0);
    Fill(point.s, 0);
  }

 private:
  static constexpr double kBetter = 0.25;  // the share of an error that progress leaves

  // As in rule.py, a point that has run away gains nothing from its large terms.
  double WithinReach(double error, const Iterate& lifted) const {
    const double excess = Largest(lifted.x.Part(0, problem_.n)) / shared::REACH;
    return excess > 1 ? excess * Max(error, kEpsilon) : error;
  }

  void Lower(const Iterate& lifted, Answer& answer) const {
    const Array x = answer.point.x, y = answer.point.y, s = answer.point.s;
    const Units& units = answer.units;
    form_.UsersUnits(answer.units);
    for (int j = 0; j < problem_.n; ++j)
      x[j] = lifted.x[j] * units.columns[j] * units.primal;
    form_.LowerMultipliers(lifted.y, y);
    form_.LowerSlacks(lifted.s, s);
    RestoreUnliftedSlacks(x, s);
    const double to_y = 1 / units.dual, to_s = 1 / units.primal;
    for (int i = 0; i < problem_.m; ++i) {
      // Inside a cone, multipliers would only shift a slack that is feasible as it is.
      if (rows_only_ && !problem_.relaxation.IsSoft(i)) y[i] = 0;
      const double v = y[i] * to_y / units.rows[i] - s[i] * to_s * units.rows[i];
      answer.v[i] = problem_.IsMasked(i) ? Min(v, -shared::NO_BOUND) : v;
    }
    problem_.Split(units, answer.v, y, s);
    for (int i = 0; i < problem_.m; ++i) {
      y[i] *= units.rows[i] * units.dual;
      s[i] = problem_.IsMasked(i) ? kInf : s[i] * units.primal / units.rows[i];
    }
    RestoreViolations(answer.point);
    if (!problem_.task.is_single || rows_only_) return;
    for (int j = 0; j < problem_.n; ++j) x[j] = float(x[j]);
    for (int i = 0; i < problem_.m; ++i) {
      y[i] = float(y[i]);
      s[i] = float(s[i]);
    }
  }

  // Free rows are not lifted, and partial sums lose whatever follows a loose bound.
  void RestoreUnliftedSlacks(Array x, Array s) const {
    for (const Place& place : form_.lifting) {
      if (place.kind != Kind::kFree && place.kind != Kind::kMonotoneDual) continue;
      for (int i = place.entry; i < place.entry + place.p; ++i) {
        s[i] = problem_.IsMasked(i) ? 0 : problem_.b[i] - problem_.A.RowTimes(i, x);
      }
    }
  }

  // In y - s, a huge limit takes the digits of the slack.
  void RestoreViolations(const Iterate& point) const {
    const Relaxation& relaxation = problem_.relaxation;
    for (int i = 0; relaxation.has_limits && i < problem_.m; ++i) {
      const double y = point.y[i], smoothing = relaxation.smoothing[i];
      if (!relaxation.IsSoft(i) || Abs(y) < relaxation.limits[i]) continue;
      const double s = problem_.b[i] - problem_.A.RowTimes(i, point.x);
      if (s * y <= smoothing * smoothing) point.s[i] = s;
    }
  }

  const StandardForm& form_;
  const Problem& problem_;
  Answer trial_;
  double tolerance_ = 0;
  bool rows_only_ = false;
};

}  // namespace
}  // namespace esoc
