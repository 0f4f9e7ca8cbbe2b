// Mehrotra's predictor and corrector on the homogeneous embedding of Goulart and Chen,
// "Clarabel: an interior-point solver for conic programs with quadratic objectives" (2024).
//
// Each step ends by dividing the point by the embedding's τ. So the iterate tends to a
// solution if there is one, and otherwise grows along a certificate. A step of the
// embedding is written as d + Δτ × the point, where d leaves τ alone. Then no right-hand
// side holds c or h, whose rounding would swamp the last steps.
//
// Smoothing gives a product s y the target t τ² in place of 0, and the gap counts what is
// left to it. So a problem with no solution still shows a certificate, as τ vanishes.
// A product that is short of its target counts as on it, and the corrector makes that up.
#pragma once

#include "../algebra/algebra.h"
#include "soft_rows.h"

namespace esoc {
namespace {

class InteriorPoint {
 public:
  const Iterate point;  // the violations of soft rows are taken from its s

  InteriorPoint(Memory& memory, const StandardForm& form, Algebra& algebra)
      : point(memory, form.n, form.m),
        form_(form),
        lifting_(form.lifting),
        algebra_(algebra),
        soft_(memory, form),
        slacks_(form.relaxation.has_limits ? Array(memory, form.m) : point.s),
        targets_(memory, lifting_.inequalities),
        dual_(memory, form.n),
        primal_(memory, form.m),
        w_(memory, form.m),
        inverse_w_(memory, form.m),
        lambda_(memory, form.m),
        surplus_(memory, form.m),
        aim_(memory, form.m),
        rhs_(memory, form.m),
        shifts_(memory, form.n),
        along_tau_(memory, form.n, form.m),
        step_(memory, form.n, form.m),
        cones_(memory.Take<ConeScaling>(lifting_.cone_count)) {}

  // A point whose product s y is 1 above its target in each cone, and whose slack suits a
  // loose bound.
  void Start() {
    SetTargets();
    point.Clear();
    Fill(slacks_, 0);
    const auto centre = [&](int i) {
      point.y[i] = 1 / (slacks_[i] = Max(form_.h[i], 1.0));
    };
    for (int i = 0; i < lifting_.inequalities; ++i) {
      centre(i);
      point.y[i] *= 1 + targets_[i];
    }
    for (int k = 0; k < lifting_.cone_count; ++k) centre(lifting_.cones[k].first);
    kappa_ = residuals_ = least_mu_ = 1;
    proximal_x_ = shared::PROXIMAL_X;
    proximal_y_ = kProximalY;
    degree_ = lifting_.inequalities + lifting_.cone_count + 1;
    for (Violations& side : soft_.sides) degree_ += side.Start();
    SubtractViolations();
  }

  // After Skajaa, Andersen and Ye, "Warmstarting the homogeneous and self-dual interior
  // point method" (2013).
  void StartNear(const Iterate& guess) {
    Start();
    const auto blend = [](Array from, Array to) {
      SetMultiple(shared::COLD_SHARE, to, to);
      AddMultiple(1 - shared::COLD_SHARE, from, to);
    };
    blend(guess.x, point.x);
    blend(guess.y, point.y);
    Copy(guess.s, rhs_);
    for (int i = 0; i < lifting_.linear_rows; ++i) {
      if (!form_.relaxation.IsSoft(i)) continue;
      const double least =
          i < lifting_.inequalities ? Quotient(targets_[i], guess.y[i]) : 0;
      rhs_[i] = i < lifting_.inequalities ? Max(guess.s[i], least) : 0;
    }
    blend(rhs_, slacks_);
    for (Violations& side : soft_.sides) side.Blend(1 - shared::COLD_SHARE, guess, rhs_);
    SubtractViolations();
    kappa_ = residuals_ = shared::COLD_SHARE;
  }

  // The larger of the residuals and the products' mean distance from their targets, as
  // shares of those at a cold start. Small targets must be met more closely.
  double Remaining() const {
    const double closeness =
        largest_target_ > 0 ? Max(kSmallTarget / largest_target_, 1.0) : 1;
    return Max(residuals_, closeness * (Gap() + Shortfall()) / degree_);
  }

  // Returns false, and leaves the point alone, if no step can be taken.
  bool Step() {
    form_.Residuals(point, dual_, primal_);
    const double gap = Gap(), shortfall = Shortfall(), mu = (gap + shortfall) / degree_;
    Scale(mu);
    // On the way to a certificate μ grows again, and the residuals do not.
    least_mu_ = Min(least_mu_, mu);
    const double allowed_miss = kAllowedMiss * Min(Max(residuals_, least_mu_), 1.0);
    algebra_.Factorize({soft_.Scale(inverse_w_, point.y), cones_, shifts_, allowed_miss});

    AimAt(2);
    const double resistance = Max(gap - Solve(1, along_tau_), kappa_);
    AimAt(1);
    const Direction predictor = DirectionFor(1, kappa_, gap, 0, resistance);

    const double rest = 1 - Min(predictor.longest, 1.0), centring = rest * rest * rest;
    const double kappa_aim = Correct(predictor, centring * mu);
    const Direction corrector =
        DirectionFor(1 - centring, kappa_aim, gap, shortfall, resistance);
    if (algebra_.HasMissed() && proximal_x_ < kMostProximalX) {
      proximal_x_ = kMostProximalX;
      return Step();
    }
    StiffenEquations();
    return Advance(corrector, 1 - centring);
  }

  bool HasFiniteStep() const { return has_finite_step_; }

 private:
  // The proximal term in the equations' multipliers, as shared::PROXIMAL_X is that in x.
  static constexpr double kProximalY = 1e-5;
  // Beside stiff equations, factors without pivoting may need more in x.
  static constexpr double kMostProximalX = 1e-6;
  static constexpr double kAllowedMiss = 1e-3;  // of a solve, as a share of what remains

  // The second falls by this factor once the equations yield that share of their residual.
  static constexpr double kStiffening = 1e-2, kMostYield = 0.5;
  static constexpr double kLeastYield = 1e-8;

  static constexpr double kSmallTarget = 1e-3;
  static constexpr double kLeastTarget = 1e-13;  // a smaller one is left to the polish

  // What a direction has besides step_.
  struct Direction {
    double tau, kappa;
    double longest;  // step, in the embedding
  };

  // What the products have above their targets.
  double Gap() const {
    const double others = soft_.sides[0].Gap() + soft_.sides[1].Gap() + kappa_;
    if (largest_target_ == 0) return Dot(slacks_, point.y) + others;
    V sums = {};
    for (int i = 0; i < lifting_.inequalities; i += kStep)
      sums += Max(slacks_.Lanes(i) * point.y.Lanes(i) - targets_.Lanes(i), V{});
    return Sum(sums) + Dot(form_.OnCurves(slacks_), form_.OnCurves(point.y)) + others;
  }

  double Shortfall() const {
    V sums = {};
    for (int i = 0; largest_target_ > 0 && i < lifting_.inequalities; i += kStep)
      sums += Max(targets_.Lanes(i) - slacks_.Lanes(i) * point.y.Lanes(i), V{});
    return Sum(sums);
  }

  void SetTargets() {
    const Array widths = form_.relaxation.smoothing;
    const double largest = Largest(widths) * Largest(widths);
    largest_target_ = largest > kLeastTarget ? largest : 0;
    Assign(targets_, [&](int i) {
      return largest_target_ > 0 ? widths.Lanes(i) * widths.Lanes(i) : V{};
    });
  }

  void SubtractViolations() {
    if (!form_.relaxation.has_limits) return;
    Copy(slacks_, point.s);
    for (const Violations& side : soft_.sides) side.SubtractFrom(point.s);
  }

  // An aim of one λ takes each product to its target.
  void AimAt(double lambdas) {
    SetMultiple(lambdas, surplus_, aim_);
    for (Violations& side : soft_.sides) side.AimAt(lambdas);
  }

  Array Part(Array a, int cone) const {
    return a.Part(lifting_.cones[cone].first, lifting_.cones[cone].count);
  }

  // Finds W and λ. From here on y is multiplied by W, and s and the rows are divided by it.
  void Scale(double mu) {
    const Array s = slacks_, y = point.y;
    for (int i = 0; i < lifting_.inequalities; i += kStep) {
      const V lambda = Sqrt(s.Lanes(i) * y.Lanes(i)), reciprocal = 1 / lambda;
      lambda_.Set(i, lambda);
      w_.Set(i, s.Lanes(i) * reciprocal);
      inverse_w_.Set(i, y.Lanes(i) * reciprocal);
    }
    const double compliance = proximal_y_ * mu;
    for (int i = lifting_.inequalities; i < lifting_.linear_rows; ++i) {
      inverse_w_[i] = Sqrt((1 + y[i] * y[i]) / compliance);
    }
    for (int i = 0; i < lifting_.linear_rows; ++i) primal_[i] *= inverse_w_[i];
    for (int k = 0; k < lifting_.cone_count; ++k) {
      cones_[k] = ConeScaling(Part(s, k), Part(y, k), Part(w_, k), Part(lambda_, k));
      cones_[k].Divide(Part(primal_, k), Part(primal_, k));
    }
    Copy(lambda_, surplus_);
    for (int i = 0; largest_target_ > 0 && i < lifting_.inequalities; i += kStep)
      surplus_.Set(i, Max(lambda_.Lanes(i) - targets_.Lanes(i) / lambda_.Lanes(i), V{}));
    const Array x = point.x;
    Assign(shifts_, [&](int j) {
      return proximal_x_ * Max(mu, shared::LEAST_PROXIMAL_MU) /
             (1 + x.Lanes(j) * x.Lanes(j));
    });
  }

  // The d that removes a share of the residuals, with ds + dy = -aim. Returns the work that
  // the residuals do along it.
  double Solve(double share, const Iterate& d) {
    Assign(rhs_, [&](int i) { return aim_.Lanes(i) - share * primal_.Lanes(i); });
    Assign(d.x, [&](int j) { return -share * dual_.Lanes(j); });
    soft_.ToAlgebra(share, rhs_);
    algebra_.Solve(rhs_, d.x, d.y);
    soft_.FromAlgebra(d.y);
    double work = Dot(dual_, d.x) - Dot(primal_, d.y);
    const Array dy = soft_.Unscaled(d.y);
    for (const Violations& side : soft_.sides) work += side.Work(share, dy);
    return work;
  }

  // What the aim makes up of a shortfall is no change of the gap.
  Direction DirectionFor(double share, double kappa_aim, double gap, double made_up,
                         double resistance) {
    double work = Solve(share, step_) - made_up;
    for (const Violations& side : soft_.sides) work -= side.AimedDrop();
    const double tau = (share * gap - kappa_aim - Dot(lambda_, aim_) + work) / resistance;
    const Array dx = step_.x, dy = step_.y, ds = step_.s;
    Assign(dx, [&](int j) { return dx.Lanes(j) + tau * along_tau_.x.Lanes(j); });
    Assign(dy, [&](int i) { return dy.Lanes(i) + tau * along_tau_.y.Lanes(i); });
    Assign(ds, [&](int i) {
      return -aim_.Lanes(i) - 2 * tau * surplus_.Lanes(i) - dy.Lanes(i);
    });
    const double kappa = -kappa_aim - 2 * tau * kappa_;

    V steepest = {};
    for (int i = 0; i < lifting_.inequalities; i += kStep) {
      steepest = Max(steepest, -Min(ds.Lanes(i), dy.Lanes(i)) / lambda_.Lanes(i));
    }
    double steepness = Max(MaxLane(steepest), -kappa / kappa_);
    const Array unscaled = soft_.Unscaled(dy);
    for (Violations& side : soft_.sides)
      steepness = Max(steepness, side.SetStep(share, tau, unscaled));
    for (int k = 0; k < lifting_.cone_count; ++k) {
      steepness = Max(steepness, cones_[k].Steepness(Part(ds, k)));
      steepness = Max(steepness, cones_[k].Steepness(Part(dy, k)));
    }
    return {tau, kappa, steepness > tau ? 1 / (steepness - tau) : kInf};
  }

  // Sets the corrector's aim, and returns that of κ.
  double Correct(const Direction& predictor, double target) {
    const Array dy = step_.y, ds = step_.s;
    Assign(dy, [&](int i) { return dy.Lanes(i) + predictor.tau * lambda_.Lanes(i); });
    Assign(ds, [&](int i) { return ds.Lanes(i) + predictor.tau * lambda_.Lanes(i); });
    for (int i = 0; i < lifting_.inequalities; i += kStep) {
      const V lambda = lambda_.Lanes(i);
      const V held = Min(targets_.Lanes(i), lambda * lambda);
      const V product = target + targets_.Lanes(i) + predictor.tau * predictor.tau * held;
      aim_.Set(i, lambda + (ds.Lanes(i) * dy.Lanes(i) - product) / lambda);
    }
    for (Violations& side : soft_.sides) side.Correct(predictor.tau, target);
    for (int k = 0; k < lifting_.cone_count; ++k) {
      cones_[k].Corrected(Part(ds, k), Part(dy, k), target, Part(aim_, k));
    }
    return kappa_ + predictor.tau * (predictor.kappa + predictor.tau * kappa_) - target;
  }

  // A long chain of equations is so soft that the proximal term takes up their residual.
  void StiffenEquations() {
    double residual = 0, yielded = 0;
    for (int i = lifting_.inequalities; i < lifting_.linear_rows; ++i) {
      residual = Max(residual, Abs(primal_[i]) / inverse_w_[i]);
      yielded = Max(yielded, Abs(step_.y[i]) / inverse_w_[i]);
    }
    if (yielded > kMostYield * Max(residual, residuals_) && yielded > kLeastYield)
      proximal_y_ = Max(proximal_y_ * kStiffening, algebra_.LeastProximalY());
  }

  bool Advance(const Direction& direction, double share) {
    const Array dx = step_.x, dy = step_.y, ds = step_.s;
    for (int i = 0; i < lifting_.inequalities; i += kStep) {
      dy.Set(i, dy.Lanes(i) * inverse_w_.Lanes(i));
      ds.Set(i, ds.Lanes(i) * w_.Lanes(i));
    }
    for (int i = lifting_.inequalities; i < lifting_.linear_rows; ++i) {
      dy[i] *= inverse_w_[i];
      ds[i] = 0;
    }
    for (int k = 0; k < lifting_.cone_count; ++k) {
      cones_[k].Divide(Part(dy, k), Part(dy, k));
      cones_[k].Multiply(Part(ds, k), Part(ds, k));
    }
    const double length = Min(shared::TO_BOUNDARY * direction.longest, 1.0);
    const double tau = 1 + length * direction.tau, moved = length / tau;
    has_finite_step_ = Largest(dx) + Largest(dy) + Largest(ds) < kInf;
    if (!(length > shared::SHORTEST_STRIDE && has_finite_step_)) return false;
    AddMultiple(moved, dx, point.x);
    AddMultiple(moved, dy, point.y);
    AddMultiple(moved, ds, slacks_);
    for (Violations& side : soft_.sides) side.Advance(moved);
    SubtractViolations();
    kappa_ += moved * direction.kappa;
    residuals_ *= (1 - length * share) / tau;
    return true;
  }

  const StandardForm& form_;
  const Lifting& lifting_;
  Algebra& algebra_;
  SoftRows soft_;
  const Array slacks_, targets_;
  const Array dual_, primal_;  // the residuals
  const Array w_, inverse_w_, lambda_;
  const Array surplus_;  // λ, less the target over λ
  const Array aim_, rhs_, shifts_;
  const Iterate along_tau_, step_;
  ConeScaling* const cones_;
  double kappa_ = 1, residuals_ = 1, least_mu_ = 1;
  double proximal_x_ = shared::PROXIMAL_X, proximal_y_ = kProximalY;
  double largest_target_ = 0;
  int degree_ = 0;
  bool has_finite_step_ = true;
};

}  // namespace
}  // namespace esoc
