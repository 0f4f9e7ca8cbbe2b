// Mehrotra's predictor and corrector on the homogeneous embedding of Goulart and Chen,
// "Clarabel: an interior-point solver for conic programs with quadratic objectives" (2024).
//
// Each step ends by dividing the point by the embedding's τ. So the iterate tends to a
// solution if there is one, and otherwise grows along a certificate. A step of the
// embedding is written as d + Δτ × the point, where d leaves τ alone. Then no right-hand
// side holds c or h, whose rounding would swamp the last steps.
#pragma once

#include "algebra.h"

namespace esoc {
namespace {

class InteriorPoint {
 public:
  const Iterate point;

  InteriorPoint(Memory& memory, const StandardForm& form, Algebra& algebra)
      : point(memory, form.n, form.m),
        form_(form),
        lifting_(form.lifting),
        algebra_(algebra),
        dual_(memory, form.n),
        primal_(memory, form.m),
        w_(memory, form.m),
        inverse_w_(memory, form.m),
        lambda_(memory, form.m),
        aim_(memory, form.m),
        rhs_(memory, form.m),
        shifts_(memory, form.n),
        along_tau_(memory, form.n, form.m),
        step_(memory, form.n, form.m),
        cones_(memory.Take<ConeScaling>(lifting_.cone_count)) {}

  // A point with a product s y of 1 in each cone, whose slack suits a loose bound.
  void Start() {
    point.Clear();
    const auto centre = [&](int i) {
      point.y[i] = 1 / (point.s[i] = Max(form_.h[i], 1.0));
    };
    for (int i = 0; i < lifting_.inequalities; ++i) centre(i);
    for (int k = 0; k < lifting_.cone_count; ++k) centre(lifting_.cones[k].first);
    kappa_ = residuals_ = 1;
    proximal_y_ = kProximalY;
  }

  // After Skajaa, Andersen and Ye, "Warmstarting the homogeneous and self-dual interior
  // point method" (2013).
  void StartNear(const Iterate& guess) {
    Start();
    const auto blend = [](Array from, Array to) {
      SetMultiple(kColdShare, to, to);
      AddMultiple(1 - kColdShare, from, to);
    };
    blend(guess.x, point.x);
    blend(guess.y, point.y);
    blend(guess.s, point.s);
    kappa_ = residuals_ = kColdShare;
  }

  // The larger of the residuals and the mean product s y, as shares of those at a cold
  // start.
  double Remaining() const { return Max(residuals_, Gap() / Degree()); }

  // Returns false, and leaves the point alone, if no step can be taken.
  bool Step() {
    form_.Residuals(point, dual_, primal_);
    const double gap = Gap(), mu = gap / Degree();
    Scale(mu);
    algebra_.Factorize({inverse_w_, cones_, shifts_, kAllowedMiss * Min(Remaining(), 1.0)});

    SetMultiple(2, lambda_, aim_);
    const double resistance = Max(gap - Solve(1, aim_, along_tau_), kappa_);
    const Direction predictor = DirectionFor(1, lambda_, kappa_, gap, resistance);

    const double rest = 1 - Min(predictor.longest, 1.0), centring = rest * rest * rest;
    const double kappa_aim = Correct(predictor, centring * mu);
    const Direction corrector =
        DirectionFor(1 - centring, aim_, kappa_aim, gap, resistance);
    StiffenEquations();
    return Advance(corrector, 1 - centring);
  }

 private:
  static constexpr double kColdShare = 1e-2;
  static constexpr double kToBoundary = 0.99, kShortest = 1e-8;  // of a step
  // Proximal terms in x and in the equations' multipliers make the matrix definite. They
  // are shares of the weights that the barrier gives to variables of the same size.
  static constexpr double kProximalX = 1e-8, kProximalY = 1e-5;
  static constexpr double kLeastProximalMu = 1e-4;  // or x would drift where it is free
  static constexpr double kAllowedMiss = 1e-3;  // of a solve, as a share of what remains

  // The second falls by this factor once the equations yield that share of their residual.
  static constexpr double kStiffening = 1e-2, kMostYield = 0.5;
  static constexpr double kLeastYield = 1e-8;

  // What a direction has besides step_.
  struct Direction {
    double tau, kappa;
    double longest;  // step, in the embedding
  };

  double Gap() const { return Dot(point.s, point.y) + kappa_; }
  int Degree() const { return lifting_.inequalities + lifting_.cone_count + 1; }

  Array Part(Array a, int cone) const {
    return a.Part(lifting_.cones[cone].first, lifting_.cones[cone].count);
  }

  // Finds W and λ. From here on y is multiplied by W, and s and the rows are divided by it.
  void Scale(double mu) {
    const Array s = point.s, y = point.y;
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
    const Array x = point.x;
    Assign(shifts_, [&](int j) {
      return kProximalX * Max(mu, kLeastProximalMu) / (1 + x.Lanes(j) * x.Lanes(j));
    });
  }

  // The d that removes a share of the residuals, with ds + dy = -aim. Returns the work that
  // the residuals do along it.
  double Solve(double share, Array aim, const Iterate& d) {
    Assign(rhs_, [&](int i) { return aim.Lanes(i) - share * primal_.Lanes(i); });
    Assign(d.x, [&](int j) { return -share * dual_.Lanes(j); });
    algebra_.Solve(rhs_, d.x, d.y);
    return Dot(dual_, d.x) - Dot(primal_, d.y);
  }

  Direction DirectionFor(double share, Array aim, double kappa_aim, double gap,
                         double resistance) {
    const double work = Solve(share, aim, step_);
    const double tau = (share * gap - kappa_aim - Dot(lambda_, aim) + work) / resistance;
    const Array dx = step_.x, dy = step_.y, ds = step_.s;
    Assign(dx, [&](int j) { return dx.Lanes(j) + tau * along_tau_.x.Lanes(j); });
    Assign(dy, [&](int i) { return dy.Lanes(i) + tau * along_tau_.y.Lanes(i); });
    Assign(ds,
           [&](int i) { return -aim.Lanes(i) - 2 * tau * lambda_.Lanes(i) - dy.Lanes(i); });
    const double kappa = -kappa_aim - 2 * tau * kappa_;

    V steepest = {};
    for (int i = 0; i < lifting_.inequalities; i += kStep) {
      steepest = Max(steepest, -Min(ds.Lanes(i), dy.Lanes(i)) / lambda_.Lanes(i));
    }
    double steepness = Max(MaxLane(steepest), -kappa / kappa_);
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
      aim_.Set(i, lambda + (ds.Lanes(i) * dy.Lanes(i) - target) / lambda);
    }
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
    const double length = Min(kToBoundary * direction.longest, 1.0);
    const double tau = 1 + length * direction.tau, moved = length / tau;
    if (!(length > kShortest && Largest(dx) + Largest(dy) + Largest(ds) < kInf))
      return false;
    AddMultiple(moved, dx, point.x);
    AddMultiple(moved, dy, point.y);
    AddMultiple(moved, ds, point.s);
    kappa_ += moved * direction.kappa;
    residuals_ *= (1 - length * share) / tau;
    return true;
  }

  const StandardForm& form_;
  const Lifting& lifting_;
  Algebra& algebra_;
  const Array dual_, primal_;  // the residuals
  const Array w_, inverse_w_, lambda_, aim_, rhs_, shifts_;
  const Iterate along_tau_, step_;
  ConeScaling* const cones_;
  double kappa_ = 1, residuals_ = 1, proximal_y_ = kProximalY;
};

}  // namespace
}  // namespace esoc
