// Solves the linearized conditions of a face, which may be ill-conditioned or singular.
//
// As in _linear.py, shifts are tried from large to small, each with refinement, until one
// gives a solution that is exact but for rounding. The first works on the normal equations,
// which are cheap but bear half the digits of conditioning. The others pivot.
#pragma once

#include "face.h"
#include "weighted_system.h"

namespace esoc {
namespace {

class FaceSystem {
 public:
  Face face;

  FaceSystem(Memory& memory, const StandardForm& form, WeightedSystem& system)
      : face(memory, form),
        form_(form),
        system_(system),
        weights_(memory, form.m),
        weighted_(memory, form.m),
        miss_(memory, form),
        step_(memory, form),
        trial_(memory, form),
        sizes_(memory, form) {}

  // One entry for each variable, and one for each row of the face.
  struct Pair {
    Array x, z;

    Pair(Memory& memory, const StandardForm& form) : x(memory, form.n), z(memory, form.m) {}
  };

  void Linearize(Array v) {
    face.Find(v);
    rung_ = -1;
  }

  // For a Newton step, which need only be near. The result is not checked.
  void SolveRoughly(const Pair& rhs, const Pair& out) {
    Factorize(0);
    Refine(rhs, out, kRoughRefinements, true);
  }

  // Misses within rounding, or `slack` times their right-hand side, count as none. If the
  // system has no solution, the answer is that of the largest shift.
  void Solve(const Pair& rhs, const Pair& out, double slack) {
    for (int rung = 0; rung < kRungs; ++rung) {
      Factorize(rung);
      const Pair& x = rung ? trial_ : out;
      const Step last = Refine(rhs, x, shared::MAX_REFINEMENTS, !rung);
      if (!rung && HasConverged(last, x)) return;
      if (!IsExact(rhs, x, last.size, slack)) continue;
      if (rung) {
        Copy(x.x, out.x);
        Copy(Used(x.z), out.z);
      }
      return;
    }
  }

 private:
  static constexpr int kRungs = 1 + std::extent_v<decltype(shared::SHIFTS_64)>;
  static constexpr double kLeastEliminatedShift = 1e-12;
  static constexpr int kRoughRefinements = 2;
  static constexpr double kFastRate = 1e-5;
  static constexpr double kConverged = 1e-12;  // a step, relative to the solution

  Array Used(Array z) const { return z.Part(0, Padded(face.F.rows)); }
  double LargestOf(const Pair& a) const { return Max(Largest(a.x), Largest(Used(a.z))); }

  double ShiftOf(int rung) const {
    const bool is_single = form_.problem.task.is_single;
    if (rung == 0) return shared::UNPIVOTED_SHIFT_BY_BITS[is_single];
    return (is_single ? shared::SHIFTS_32 : shared::SHIFTS_64)[rung - 1];
  }

  void Factorize(int rung) {
    if (rung == rung_) return;
    rung_ = rung;
    const Matrix F = face.F;
    int rigid = 0;
    for (int i = 0; i < F.rows; ++i) rigid += face.compliances[i] == 0;
    const double least = rigid > system_.room ? kLeastEliminatedShift : 0;
    const double shift = Max(ShiftOf(rung), least);
    for (int i = 0; i < F.rows; ++i) {
      const double weight = weights_[i] = 1 / Sqrt(face.compliances[i] + shift);
      Assign(system_.R[i], [&](int j) { return weight * F[i].Lanes(j); });
    }
    Fill(system_.shifts, shift);
    if (rung > 0) return system_.Pivot(F.rows);
    system_.Eliminate(F.rows);
  }

  void Invert(const Pair& rhs, const Pair& out) const {
    Assign(Used(weighted_), [&](int i) { return weights_.Lanes(i) * rhs.z.Lanes(i); });
    Copy(rhs.x, out.x);
    system_.Solve(weighted_, out.x, out.z);
    Assign(Used(out.z), [&](int i) { return weights_.Lanes(i) * out.z.Lanes(i); });
  }

  void FindMiss(const Pair& rhs, const Pair& x) const {
    form_.MultiplyByP(x.x, miss_.x);
    AddTransposed(face.F, x.z, miss_.x);
    Assign(miss_.x, [&](int j) { return rhs.x.Lanes(j) - miss_.x.Lanes(j); });
    Multiply(face.F, x.x, miss_.z);
    Assign(Used(miss_.z), [&](int i) {
      return rhs.z.Lanes(i) - miss_.z.Lanes(i) + face.compliances.Lanes(i) * x.z.Lanes(i);
    });
  }

  struct Step {
    double size, rate;
  };

  // Refinement that is this fast and this far shows a well-conditioned system.
  bool HasConverged(Step step, const Pair& x) const {
    return step.rate < kFastRate && step.size < kConverged * LargestOf(x);
  }

  // Returns the last step.
  Step Refine(const Pair& rhs, const Pair& x, int most_steps, bool may_stop_early) const {
    Invert(rhs, x);
    Step last = {LargestOf(x), 1};
    for (int steps = 1; steps < most_steps; ++steps) {
      FindMiss(rhs, x);
      Invert(miss_, step_);
      AddMultiple(1, step_.x, x.x);
      AddMultiple(1, Used(step_.z), x.z);
      const double size = LargestOf(step_);
      last = {size, size / last.size};
      if (!(last.rate < shared::SLOWEST_RATE && size > kEpsilon * LargestOf(x))) break;
      if (may_stop_early && HasConverged(last, x)) break;
    }
    return last;
  }

  bool IsExact(const Pair& rhs, const Pair& x, double last_step, double slack) const {
    const double eps = form_.problem.eps;
    FindMiss(rhs, x);
    Assign(step_.x, [&](int j) { return Abs(x.x.Lanes(j)); });
    Assign(Used(step_.z), [&](int i) { return Abs(x.z.Lanes(i)); });
    Fill(sizes_.x, 0);
    Multiply(form_.P, step_.x, sizes_.x, kMagnitude);
    AddTransposed(face.F, step_.z, sizes_.x, kMagnitude);
    Multiply(face.F, step_.x, sizes_.z, kMagnitude);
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
  WeightedSystem& system_;
  const Array weights_, weighted_;
  const Pair miss_, step_, trial_, sizes_;
  int rung_ = -1;  // whose factorization is at hand
};

}  // namespace
}  // namespace esoc
