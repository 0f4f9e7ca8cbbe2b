// What soft rows add to a step of the interior point method.
//
// A row that may be violated by e >= 0 at the price ρ has one more variable, e, and one
// more multiplier, z = ρ - y. An equation has a second such pair, for its other side. They
// are eliminated, which only adds to the row's compliance, so the matrix keeps its size.
#pragma once

#include "../problem/standard_form.h"

namespace esoc {
namespace {

// The pairs (e, z) on one side of a run of rows. As in InteriorPoint, the steps of e are
// divided by W and those of z multiplied. A hard row has a pair of ones, which never moves.
class Violations {
 public:
  Violations(Memory& memory, const StandardForm& form, int first, double sign)
      : first_(first),
        count_(form.relaxation.has_limits ? form.lifting.linear_rows - first : 0),
        sign_(sign),
        limits_(form.relaxation.limits),
        is_soft_(memory, count_),
        e_(memory, count_),
        z_(memory, count_),
        w_(memory, count_),
        lambda_(memory, count_),
        residual_(memory, count_),
        aim_(memory, count_),
        de_(memory, count_),
        dz_(memory, count_) {}

  // Returns the number of pairs.
  int Start() {
    Assign(is_soft_, [&](int i) { return Of(limits_, i) > 0 ? Splat(1.0) : V{}; });
    Assign(z_, [&](int i) { return Max(Of(limits_, i), Splat(1.0)); });
    Assign(e_, [&](int i) { return 1 / z_.Lanes(i); });
    return int(Dot(is_soft_, is_soft_));
  }

  // `slacks` are those that the guess would have if it were not violated.
  void Blend(double share, const Iterate& guess, Array slacks) {
    for (int i = 0; i < count_; ++i) {
      const int row = first_ + i;
      if (!is_soft_[i]) continue;
      e_[i] += share * (Max(sign_ * (slacks[row] - guess.s[row]), 0.0) - e_[i]);
      z_[i] += share * (Max(limits_[row] - sign_ * guess.y[row], 0.0) - z_[i]);
    }
  }

  double Gap() const {
    return Total([&](int i) { return is_soft_.Lanes(i) * e_.Lanes(i) * z_.Lanes(i); });
  }

  void SubtractFrom(Array slacks) const {
    AddTo(slacks, [&](int i) { return -sign_ * is_soft_.Lanes(i) * e_.Lanes(i); });
  }

  void Scale(Array y, Array compliances) {
    AddTo(compliances, [&](int i) {
      const V e = e_.Lanes(i), z = z_.Lanes(i), lambda = Sqrt(e * z);
      const V w = is_soft_.Lanes(i) * e / lambda;
      lambda_.Set(i, lambda);
      w_.Set(i, w);
      residual_.Set(i, w * (Of(limits_, i) - z - sign_ * Of(y, i)));
      return w * w;
    });
  }

  void AimAt(double lambdas) {
    Assign(aim_, [&](int i) { return lambdas * is_soft_.Lanes(i) * lambda_.Lanes(i); });
  }

  void AddPull(double share, Array rhs) const {
    AddTo(rhs, [&](int i) {
      return -sign_ * w_.Lanes(i) * (aim_.Lanes(i) + share * residual_.Lanes(i));
    });
  }

  // What the residuals do along the step.
  double Work(double share, Array dy) const {
    return Total([&](int i) {
      return -residual_.Lanes(i) * (aim_.Lanes(i) + StepOfZ(share, dy, i));
    });
  }

  double AimedDrop() const { return Dot(lambda_, aim_); }

  // Returns one over the longest step.
  double SetStep(double share, double tau, Array dy) {
    V steepest = {};
    for (int i = 0; i < count_; i += kStep) {
      const V lambda = lambda_.Lanes(i), dz = StepOfZ(share + tau, dy, i);
      const V de = -aim_.Lanes(i) - 2 * tau * is_soft_.Lanes(i) * lambda - dz;
      de_.Set(i, de);
      dz_.Set(i, dz);
      steepest = Max(steepest, -Min(de, dz) / lambda);
    }
    return MaxLane(steepest);
  }

  void Correct(double tau, double target) {
    Assign(aim_, [&](int i) {
      const V lambda = lambda_.Lanes(i);
      const V product = (de_.Lanes(i) + tau * lambda) * (dz_.Lanes(i) + tau * lambda);
      return is_soft_.Lanes(i) * (lambda + (product - target) / lambda);
    });
  }

  void Advance(double length) {
    for (int i = 0; i < count_; i += kStep) {
      const V share = length / lambda_.Lanes(i);
      e_.Set(i, e_.Lanes(i) * (1 + share * de_.Lanes(i)));
      z_.Set(i, z_.Lanes(i) * (1 + share * dz_.Lanes(i)));
    }
  }

 private:
  V Of(Array rows, int i) const { return rows.Lanes(first_ + i); }

  V StepOfZ(double share, Array dy, int i) const {
    return share * residual_.Lanes(i) - sign_ * w_.Lanes(i) * Of(dy, i);
  }

  template <class Lanes>
  void AddTo(Array rows, Lanes lanes) const {
    for (int i = 0; i < count_; i += kStep) rows.Set(first_ + i, Of(rows, i) + lanes(i));
  }

  template <class Lanes>
  double Total(Lanes lanes) const {
    V sums = {};
    for (int i = 0; i < count_; i += kStep) sums += lanes(i);
    return Sum(sums);
  }

  const int first_, count_;
  const double sign_;
  const Array limits_, is_soft_, e_, z_, w_, lambda_, residual_, aim_, de_, dz_;
};

// Stands between the method, which scales each row by its own W, and the algebra, which
// sees the W that includes the violations'.
class SoftRows {
 public:
  Violations sides[2];

  SoftRows(Memory& memory, const StandardForm& form)
      : sides{{memory, form, 0, 1}, {memory, form, form.lifting.inequalities, -1}},
        rows_(form.relaxation.has_limits ? form.lifting.linear_rows : 0),
        own_(memory, rows_),
        whole_(memory, rows_),
        ratios_(memory, rows_),
        work_(memory, rows_) {}

  // From the rows' own 1 / W, to that of the algebra.
  Array Scale(Array inverse_w, Array y) {
    if (!rows_) return inverse_w;
    Assign(own_, [&](int) { return Splat(1.0); });  // the padding lies on other rows
    Copy(inverse_w.Part(0, rows_), own_);
    Assign(whole_, [&](int) { return V{}; });
    for (Violations& side : sides) side.Scale(y, whole_);
    Assign(whole_, [&](int i) {
      const V own = own_.Lanes(i), ratio = 1 / Sqrt(1 + own * own * whole_.Lanes(i));
      ratios_.Set(i, ratio);
      return ratio * own;
    });
    return whole_;
  }

  void ToAlgebra(double share, Array rhs) const {
    Assign(work_, [&](int) { return V{}; });
    for (const Violations& side : sides) side.AddPull(share, work_);
    Assign(rhs.Part(0, rows_), [&](int i) {
      return ratios_.Lanes(i) * rhs.Lanes(i) + whole_.Lanes(i) * work_.Lanes(i);
    });
  }

  void FromAlgebra(Array dy) const {
    Assign(dy.Part(0, rows_), [&](int i) { return ratios_.Lanes(i) * dy.Lanes(i); });
  }

  // The result lasts until the next call.
  Array Unscaled(Array dy) const {
    Assign(work_, [&](int i) { return own_.Lanes(i) * dy.Lanes(i); });
    return work_;
  }

 private:
  const int rows_;
  const Array own_, whole_, ratios_, work_;
};

}  // namespace
}  // namespace esoc
