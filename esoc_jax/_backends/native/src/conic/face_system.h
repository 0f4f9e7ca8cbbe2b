// Solves the linearized conditions of a face, which may be ill-conditioned or singular.
//
// As in _linear.py, shifts are tried from large to small, each with refinement, until one
// gives a solution that is exact but for rounding. The first gets a quick factorization,
// and the others a careful one.
#pragma once

#include "algebra.h"

namespace esoc {
namespace {

class FaceSystem {
 public:
  Face face;

  FaceSystem(Memory& memory, const StandardForm& form, Algebra& algebra)
      : face(memory, form),
        form_(form),
        algebra_(algebra),
        miss_(memory, form),
        step_(memory, form),
        trial_(memory, form),
        sizes_(memory, form) {}

  // Refinement makes up for a quick factorization from nearby, if its rows are the same.
  enum class Factors { kNew, kMayBeKept };
  void Linearize(Array v, Factors factors = Factors::kNew) {
    face.Find(v);
    algebra_.SetFace(face);
    if (factors == Factors::kNew || face.has_changed || rung_ != 0) rung_ = -1;
  }

  bool HasFactors() const { return rung_ >= 0; }

  // For a Newton step, which need only be near. The result is not checked.
  void SolveRoughly(const Pair& rhs, const Pair& out) {
    Factorize(0);
    const bool is_easy = !face.curved_count && LargestOf(rhs) < kNearlyRounding;
    Refine(rhs, out, is_easy ? 1 : kRoughRefinements);
  }

  // Misses within rounding, or `slack` times their right-hand side, count as none. If the
  // system has no solution, the answer is that of the largest shift.
  void Solve(const Pair& rhs, const Pair& out, double slack) {
    // The rung that served another right-hand side is likely to serve this one.
    if (rung_ > 0 && Try(rung_, rhs, out, slack)) return;
    if (Try(0, rhs, out, slack)) return;
    for (int rung = 1; rung < kRungs; ++rung) {
      if (rung + 1 < kRungs && ShiftOf(rung) < algebra_.LeastFactorizedShift()) continue;
      if (!Try(rung, rhs, trial_, slack)) continue;
      Copy(trial_.x, out.x);
      Copy(Used(trial_.z), out.z);
      return;
    }
  }

 private:
  static constexpr int kRungs = 1 + std::extent_v<decltype(shared::SHIFTS_64)>;
  static constexpr int kRoughRefinements = 2;
  static constexpr double kNearlyRounding =
      1e-11;  // a right-hand side that needs few digits
  static constexpr double kFastRate = 1e-5;
  static constexpr double kRounding = 16 * kEpsilon;  // a step that can show no rate
  static constexpr double kConverged = 1e-12;         // a step, relative to the solution

  Array Used(Array z) const { return z.Part(0, Padded(face.rows)); }
  double LargestOf(const Pair& a) const { return Max(Largest(a.x), Largest(Used(a.z))); }

  double ShiftOf(int rung) const {
    const bool is_single = form_.problem.task.is_single;
    if (rung == 0) return shared::UNPIVOTED_SHIFT_BY_BITS[is_single];
    return (is_single ? shared::SHIFTS_32 : shared::SHIFTS_64)[rung - 1];
  }

  void Factorize(int rung) {
    if (rung == rung_) return;
    rung_ = rung;
    algebra_.FactorizeFace(ShiftOf(rung), rung ? Care::kCareful : Care::kQuick);
  }

  // Returns whether x is exact.
  bool Try(int rung, const Pair& rhs, const Pair& x, double slack) {
    Factorize(rung);
    const Step last = Refine(rhs, x, shared::MAX_REFINEMENTS);
    return HasConverged(last, x) || IsExact(rhs, x, last.size, slack);
  }

  void FindMiss(const Pair& rhs, const Pair& x) const {
    form_.MultiplyByP(x.x, miss_.x);
    algebra_.AddFaceTransposed(x.z, miss_.x, Entries::kThemselves);
    Assign(miss_.x, [&](int j) { return rhs.x.Lanes(j) - miss_.x.Lanes(j); });
    algebra_.MultiplyByFace(x.x, miss_.z, Entries::kThemselves);
    Assign(Used(miss_.z), [&](int i) {
      return rhs.z.Lanes(i) - miss_.z.Lanes(i) + face.compliances.Lanes(i) * x.z.Lanes(i);
    });
  }

  struct Step {
    double size, rate;
    double best_rate = 1;
  };

  // Refinement that is this fast and this far shows a well-conditioned system.
  bool HasConverged(Step step, const Pair& x) const {
    const double size = step.size / LargestOf(x);
    return rung_ == 0 && ((step.rate < kFastRate && size < kConverged) ||
                          (step.best_rate < kFastRate && size < kRounding));
  }

  // Returns the last step.
  Step Refine(const Pair& rhs, const Pair& x, int most_steps) const {
    algebra_.SolveFace(rhs, x);
    Step last = {LargestOf(x), 1};
    for (int steps = 1; steps < most_steps; ++steps) {
      FindMiss(rhs, x);
      algebra_.SolveFace(miss_, step_);
      AddMultiple(1, step_.x, x.x);
      AddMultiple(1, Used(step_.z), x.z);
      const double size = LargestOf(step_);
      last = {size, size / last.size, Min(last.best_rate, size / last.size)};
      if (!(last.rate < shared::SLOWEST_RATE && size > kEpsilon * LargestOf(x))) break;
      if (HasConverged(last, x)) break;
    }
    return last;
  }

  bool IsExact(const Pair& rhs, const Pair& x, double last_step, double slack) const {
    const double eps = form_.problem.eps;
    FindMiss(rhs, x);
    Assign(step_.x, [&](int j) { return Abs(x.x.Lanes(j)); });
    Assign(Used(step_.z), [&](int i) { return Abs(x.z.Lanes(i)); });
    Fill(sizes_.x, 0);
    form_.P.Multiply(step_.x, sizes_.x, kMagnitude);
    algebra_.AddFaceTransposed(step_.z, sizes_.x, Entries::kMagnitudes);
    algebra_.MultiplyByFace(step_.x, sizes_.z, Entries::kMagnitudes);
    Assign(Used(sizes_.z), [&](int i) {
      return sizes_.z.Lanes(i) + face.compliances.Lanes(i) * step_.z.Lanes(i);
    });
    // Once x has settled, rows with small terms hold the rounding of the last step.
    const double noise = last_step < shared::SETTLED * LargestOf(x) ? last_step : 0;
    const double least = Max(noise, eps * Max(LargestOf(sizes_), LargestOf(rhs)));
    const auto fits = [&](Array miss, Array sizes, Array constants) {
      const double allowed = slack * Largest(constants.Part(0, miss.count));
      for (int i = 0; i < miss.count; ++i) {
        const double rounding =
            shared::SOLVE_ROUNDING * eps * (sizes[i] + Abs(constants[i]) + least);
        if (!(Abs(miss[i]) <= Max(rounding, allowed))) return false;
      }
      return true;
    };
    return least < kInf && fits(miss_.x, sizes_.x, rhs.x) &&
           fits(Used(miss_.z), sizes_.z, rhs.z);
  }

  const StandardForm& form_;
  Algebra& algebra_;
  const Pair miss_, step_, trial_, sizes_;
  int rung_ = -1;  // whose factorization is at hand
};

}  // namespace
}  // namespace esoc
