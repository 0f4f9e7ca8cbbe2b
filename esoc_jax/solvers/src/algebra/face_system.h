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

  // For a step of the polish. Misses within rounding, or a share of their right-hand side,
  // count as none. If the system has no solution, the answer is that of the largest shift,
  // which leads far along a flat direction.
  void SolveForStep(const Pair& rhs, const Pair& out) { Climb(rhs, out, Use::kStep); }

  // If the system has no solution, its flat directions are held fixed.
  void SolveForDerivative(const Pair& rhs, const Pair& out) {
    if (!Climb(rhs, out, Use::kDerivative)) HoldFlatDirections(rhs, out);
  }

 private:
  enum class Use { kStep, kDerivative };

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

  // Returns whether a rung gave an exact solution.
  bool Climb(const Pair& rhs, const Pair& out, Use use) {
    // The rung that served another right-hand side is likely to serve this one.
    if (rung_ > 0 && Try(rung_, rhs, out, use)) return true;
    if (Try(0, rhs, out, use)) return true;
    for (int rung = 1; rung < kRungs; ++rung) {
      if (rung + 1 < kRungs && ShiftOf(rung) < algebra_.LeastFactorizedShift()) continue;
      if (!Try(rung, rhs, trial_, use)) continue;
      Copy(trial_.x, out.x);
      Copy(Used(trial_.z), out.z);
      return true;
    }
    return false;
  }

  bool Try(int rung, const Pair& rhs, const Pair& x, Use use) {
    Factorize(rung);
    const Step last = Refine(rhs, x, shared::MAX_REFINEMENTS);
    if (HasConverged(last, x)) return true;
    if (use == Use::kStep) return IsExact(rhs, x, last.size, shared::INEXACT);
    const bool has_settled = rung == 0 && last.size < kConverged * LargestOf(x);
    if (last.size > shared::SLOWEST_RATE * LargestOf(x)) return false;  // it only drifts
    return IsExact(rhs, x, last.size, 0) && (has_settled || !IsFlat(rhs, x));
  }

  // Whether only the shift, or the rounding of P, resists x. Its size then hides any miss.
  bool IsFlat(const Pair& rhs, const Pair& x) const {
    Copy(x.x, miss_.x);
    SetMultiple(-1, Used(x.z), Used(miss_.z));
    algebra_.SolveFace(miss_, step_);
    const double size = LargestOf(x);
    if (!(ShiftOf(rung_) * LargestOf(step_) <= shared::SLOWEST_RATE * size)) return true;
    return NoiseOfP(step_.x) > size || NoiseOfP(x.x) > LargestOf(rhs);
  }

  double NoiseOfP(Array x) const {
    Assign(miss_.x, [&](int j) { return Abs(x.Lanes(j)); });
    Fill(sizes_.x, 0);
    form_.P.Multiply(miss_.x, sizes_.x, kMagnitude);
    return Max(shared::FLAT_NOISE * kEpsilon, shared::FLAT_ROUNDING * form_.problem.eps) *
           Largest(sizes_.x);
  }

  // Least squares, as holding_flat_directions in _linear.py.
  void HoldFlatDirections(const Pair& rhs, const Pair& x) {
    rung_ = -1;
    algebra_.FactorizeFace(shared::HOLDING_SHIFT_BY_BITS[form_.problem.task.is_single],
                           Care::kCareful);
    Fill(x.x, 0);
    Fill(x.z, 0);
    Fill(trial_.x, 0);
    Fill(trial_.z, 0);
    for (int pass = 0; pass < shared::HOLDING_PASSES; ++pass) {
      FindMiss(rhs, x);
      algebra_.SolveFace(miss_, step_);
      for (int filter = 0; filter < shared::HOLDING_FILTERS; ++filter) {
        FindMiss(trial_, step_);  // minus its image
        SetMultiple(-1, miss_.x, miss_.x);
        SetMultiple(-1, Used(miss_.z), Used(miss_.z));
        algebra_.SolveFace(miss_, step_);
      }
      AddMultiple(1, step_.x, x.x);
      AddMultiple(1, Used(step_.z), x.z);
    }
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
