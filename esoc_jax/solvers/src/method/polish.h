// Newton steps on the optimality conditions in x and v = y - s, as in _polish.py.
//
// They take a point near a solution to within rounding of it, and so name the active set.
#pragma once

#include "../algebra/face_system.h"
#include "referee.h"

namespace esoc {
namespace {

class Polish {
 public:
  Polish(Memory& memory, const StandardForm& form, FaceSystem& system, Referee& referee)
      : form_(form),
        system_(system),
        referee_(referee),
        point_(memory, form.n, form.m),
        x_(memory, form.n),
        v_(memory, form.m),
        dv_(memory, form.m),
        moved_v_(memory, form.m),
        primal_(memory, form.m),
        old_dual_(memory, form.n),
        old_primal_(memory, form.m),
        rhs_(memory, form),
        step_(memory, form) {}

  // Of an inequality's y and s, the one that has shrunk less since `earlier` is kept.
  // Unlike a comparison of the two, that does not depend on their units. A smoothed row
  // needs both, and so does a soft one that is violated.
  void StartAt(const Iterate& point, const Iterate* earlier = nullptr) {
    Copy(point.x, x_);
    Assign(v_, [&](int i) { return point.y.Lanes(i) - point.s.Lanes(i); });
    for (int i = 0; earlier && i < form_.lifting.inequalities; i += kStep) {
      const V y = point.y.Lanes(i), s = point.s.Lanes(i);
      v_.Set(i, y * earlier->s.Lanes(i) > s * earlier->y.Lanes(i) ? y : -s);
    }
    const Relaxation& relaxation = form_.relaxation;
    for (int i = 0; earlier && i < relaxation.limits.count; ++i) {
      const bool is_violated = relaxation.IsSoft(i) && Min(point.s[i], earlier->s[i]) <= 0;
      if (is_violated || relaxation.IsSmoothed(i)) v_[i] = point.y[i] - point.s[i];
    }
  }

  struct Patience {
    int steps;
    int setbacks;  // a change of the active set is one
  };

  // Full steps, for as long as they converge. Returns the steps taken, up to `allowed`.
  int Quickly(Patience patience, int allowed) {
    double size = ResidualAt(0), least = size;
    int steps = 0;
    double turned = kInf;  // about how far the cones' normals have, since the factorization
    for (int setbacks = 0; steps < Min(patience.steps, allowed) && !IsRounding();) {
      system_.Linearize(v_, turned < kFewTurns ? Factors::kMayBeKept : Factors::kNew);
      if (!system_.HasFactors()) turned = 0;
      FindStep(Care::kQuick);
      ++steps;
      const double before = size;
      size = ResidualAt(1);
      Move();
      turned += size > kQuickly * before ? kInf : system_.face.curved_count ? before : 0;
      if (!(size < kConverging * least) && ++setbacks > patience.setbacks) break;
      least = Min(least, size);
    }
    // Slow convergence shows ill conditioning, with which a slight residual still matters.
    const Verdict verdict = Judge();
    const bool is_near = verdict.is_final || verdict.error <= Referee::kSlight;
    return is_near && !IsRounding() ? steps + Carefully(allowed - steps) : steps;
  }

  // For degenerate and ill-conditioned problems, and for rows that are nearly active.
  int Carefully(int most_steps) {
    double size = ResidualAt(0);
    int steps = 0;
    bool has_been_final = false;
    for (Phase phase = Phase::kFullSteps;
         steps < most_steps && phase != Phase::kStuck && size < kInf;) {
      system_.Linearize(v_);
      Copy(rhs_.x, old_dual_);
      Copy(primal_, old_primal_);
      FindStep(Care::kCareful);
      ++steps;
      const bool seeks_kink = phase == Phase::kLongStep && !has_been_final;
      const double length = PastFirstKink(size, seeks_kink ? shared::LONGEST_STEP : 1);
      const double before = size;
      size = ResidualAt(length);
      const bool has_stalled = length == 1 && HasStalled(before, size);
      Move();
      // An ill-conditioned problem gains from one step more than the rule can tell.
      const bool is_final = length <= 1 && Judge().is_final;
      if (is_final && has_been_final) break;
      has_been_final |= is_final;
      phase = size > shared::SLIGHT ? Phase::kFullSteps : After(phase, has_stalled);
    }
    return steps;
  }

 private:
  using Factors = FaceSystem::Factors;

  // When full steps stall, one long step looks for a kink. The next stall is the last.
  enum class Phase { kFullSteps, kLongStep, kLastSteps, kStuck };

  static Phase After(Phase phase, bool has_stalled) {
    if (phase == Phase::kLongStep) return Phase::kLastSteps;
    if (!has_stalled) return phase;
    return phase == Phase::kFullSteps ? Phase::kLongStep : Phase::kStuck;
  }

  // Factors are kept while residuals fall by the first number, and add up to the second.
  static constexpr double kQuickly = 2e-2, kFewTurns = 1e-2;
  static constexpr double kConverging = 0.25;  // the residual's fall in a good step
  // In eps. A larger residual that stays may be that of a row which is only nearly active.
  static constexpr double kNearNoise = 1e3;

  bool IsRounding(double in_eps = shared::RESIDUAL_NOISE) const {
    const double x = Largest(point_.x), noise = in_eps * kEpsilon;
    return Largest(primal_) <= noise * x &&
           Largest(rhs_.x) <= noise * Max(x, Largest(point_.y));
  }

  // With no interior, the interior point method can leave them huge. Those in JAX do not.
  // Once a point has passed, they are left as they are: a thin wedge needs them so large.
  double NoiseOfMultipliers() const {
    if (referee_.best.verdict.passes) return 0;
    return shared::RESIDUAL_NOISE * kEpsilon * Largest(point_.y);
  }

  // Along a smoothed row the residual may fall slowly or even rise, but it and the point
  // both move. In a stall one of them does not.
  bool HasStalled(double before, double after) const {
    if (!(2 * after >= before && after <= shared::KINK_GROWTH * before)) return false;
    AddMultiple(-1, rhs_.x, old_dual_);
    AddMultiple(-1, primal_, old_primal_);
    const double change = Max(Largest(old_dual_), Largest(old_primal_));
    if (change <= Max(shared::STUCK * before, NoiseOfMultipliers())) return true;
    const auto is_still = [](Array step, Array at) {
      for (int i = 0; i < at.count; ++i) {
        if (Abs(step[i]) > Sqrt(kEpsilon) * Max(Abs(at[i]), 1.0)) return false;
      }
      return true;
    };
    return is_still(step_.x, x_) && is_still(dv_, v_);
  }

  Verdict Judge() {
    if (IsRounding()) return referee_.Judge(point_, Residuals::kRounding);
    return referee_.Judge(
        point_, IsRounding(kNearNoise) ? Residuals::kNearRounding : Residuals::kUnknown);
  }

  // Sets the point and the residuals there, and returns their size.
  double ResidualAt(double length) {
    Copy(x_, point_.x);
    Copy(v_, moved_v_);
    if (length > 0) {
      AddMultiple(length, step_.x, point_.x);
      AddMultiple(length, dv_, moved_v_);
    }
    form_.Split(moved_v_, point_.y, point_.s);
    form_.Residuals(point_, rhs_.x, primal_);
    // A loose bound's row holds nothing but its own rounding error, which may be huge.
    Assign(primal_, [&](int i) {
      const V miss = primal_.Lanes(i);
      return Abs(miss) <= shared::RESIDUAL_NOISE * kEpsilon * Abs(form_.h.Lanes(i)) ? V{}
                                                                                    : miss;
    });
    // So does that of a huge limit, once y has reached it.
    for (int i = 0; form_.relaxation.has_limits && i < form_.lifting.linear_rows; ++i) {
      const double limit = form_.relaxation.limits[i];
      const double noise = shared::RESIDUAL_NOISE * kEpsilon * limit;
      if (Abs(point_.y[i]) == limit && Abs(primal_[i]) <= noise) primal_[i] = 0;
    }
    return Max(Largest(rhs_.x), Largest(primal_));
  }

  void Move() {
    Copy(point_.x, x_);
    Copy(moved_v_, v_);
  }

  void FindStep(Care care) {
    const Face& face = system_.face;
    face.Restrict(primal_, rhs_.z);
    const Array used = rhs_.z.Part(0, face.rows);
    SetMultiple(-1, rhs_.x, rhs_.x);
    SetMultiple(-1, used, used);
    if (care == Care::kCareful) {
      system_.SolveForStep(rhs_, step_);
    } else {
      system_.SolveRoughly(rhs_, step_);
    }
    // dv is dy - ds, and s does not move along the rigid rows.
    form_.G.Multiply(step_.x, dv_);
    AddMultiple(1, primal_, dv_);
    face.Restrict(dv_, rhs_.z);
    for (int i = 0; i < face.rows; ++i)
      step_.z[i] -= face.compliances[i] == 0 ? rhs_.z[i] : 0;
    face.AddExtended(step_.z, dv_);
  }

  // A step that ends just after the active set has changed, or else the longest. With too
  // many active rows the direction moves only their multipliers. The first one that it
  // takes through zero tells which row to drop. A step past the second would leave too few,
  // so the kink is found by bisection.
  double PastFirstKink(double size, double longest) {
    const double grown = shared::KINK_GROWTH * size;
    const double noise = Min(longest * NoiseOfMultipliers(), shared::SLIGHT);
    const double bound = Max(Max(grown, noise), shared::PAST_KINK);
    if (!(ResidualAt(longest) > Max(grown, shared::SLIGHT))) return longest;
    double low = 0, high = longest;
    for (double trial = high / 2; trial > Max(low, shared::SHORTEST_STEP) && trial < high;
         trial = (low + high) / 2) {
      const double reached = ResidualAt(trial);
      (reached > bound ? high : low) = trial;
      if (reached > bound && reached <= 2 * bound) break;
    }
    return high;
  }

  const StandardForm& form_;
  FaceSystem& system_;
  Referee& referee_;
  const Iterate point_;
  const Array x_, v_, dv_, moved_v_, primal_, old_dual_, old_primal_;
  const Pair rhs_, step_;
};

}  // namespace
}  // namespace esoc
