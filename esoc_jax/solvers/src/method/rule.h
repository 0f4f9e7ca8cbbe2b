// The errors by which a point counts as a solution: Rule in rule.py.
#pragma once

#include "../problem/problem.h"

namespace esoc {
namespace {

struct Errors {
  double primal, dual, gap;
  double feasibility;  // like the first, but large terms excuse little
};

class Rule {
 public:
  Rule(Memory& memory, const Problem& problem)
      : problem_(problem),
        a_norms_(memory, problem.m),
        p_norms_(memory, problem.n),
        Ax_(memory, problem.m),
        row_terms_(memory, problem.m),
        y_sizes_(memory, problem.m),
        dual_(memory, problem.n),
        column_terms_(memory, problem.n),
        x_sizes_(memory, problem.n) {}

  void Prepare() {
    const Problem& problem = problem_;
    Fill(x_sizes_, 1);
    problem.A.Multiply(x_sizes_, a_norms_, kSquare);
    problem.P.Multiply(x_sizes_, p_norms_, kSquare);
    Assign(a_norms_, [&](int i) { return Sqrt(a_norms_.Lanes(i)); });
    Assign(p_norms_, [&](int i) { return Sqrt(p_norms_.Lanes(i)); });
    least_cost_ = Largest(problem.c) > 0 ? kInf : 1;
    for (int j = 0; j < problem.n; ++j) Lower(least_cost_, problem.c[j]);
    least_x_ = 1;
    for (int i = 0; i < problem.m; ++i)
      Lower(least_x_, Quotient(problem.b[i], a_norms_[i]));
    for (int j = 0; j < problem.n; ++j)
      Lower(least_x_, Quotient(problem.c[j], p_norms_[j]));
  }

  // A NaN comes out as infinity.
  Errors Of(const Iterate& point) const {
    const Problem& problem = problem_;
    const Array x = point.x, y = point.y, c = problem.c, b = problem.b;
    Assign(x_sizes_, [&](int j) { return Abs(x.Lanes(j)); });
    Assign(y_sizes_, [&](int i) { return Abs(y.Lanes(i)); });
    Fill(dual_, 0);
    Fill(column_terms_, 0);
    problem.P.Multiply(x, dual_);
    problem.P.Multiply(x_sizes_, column_terms_, kMagnitude);
    const double curved = Dot(x, dual_), linear = Dot(c, x);
    double cost_terms = 0;
    for (int j = 0; j < problem.n; ++j)
      cost_terms += Abs(x[j] * dual_[j]) + Abs(x[j] * c[j]);
    problem.A.AddTransposed(y, dual_);
    problem.A.AddTransposed(y_sizes_, column_terms_, kMagnitude);
    problem.A.Multiply(x, Ax_);
    problem.A.Multiply(x_sizes_, row_terms_, kMagnitude);

    const double x_unit = Min(Max(Largest(x), least_x_), 1.0);
    double cost = curved, length = 0, least_c = 1;
    for (int j = 0; j < problem.n; ++j) {
      cost += Abs(c[j] * x[j]);
      length += Abs(x[j]);
      Lower(least_c, c[j]);
      Lower(least_c, p_norms_[j] * x_unit);
    }
    const double smoothing = Largest(problem.relaxation.smoothing);
    Lower(least_c, smoothing * smoothing / x_unit);
    const double c_unit = Min(Max(Quotient(cost, length), least_c), 1.0);

    Errors errors = {0, 0, 0, 0};
    double bounded = 0, bound_terms = 0, relaxed_terms = 0;
    for (int i = 0; i < problem.m; ++i) {
      if (problem.IsMasked(i)) continue;
      const double product = problem.relaxation.IsRelaxed(i) ? point.s[i] * y[i] : 0;
      relaxed_terms += Abs(product);
      bounded += b[i] * y[i] - product;
      bound_terms += Abs(b[i] * y[i] - product);
      const double miss = Ax_[i] + point.s[i] - b[i];
      const double terms = row_terms_[i] + Abs(point.s[i]);
      const double constant = WithFloor(b[i], a_norms_[i] * x_unit);
      Raise(errors.primal, miss, terms + constant);
      Raise(errors.feasibility, miss,
            Min(terms, shared::REACH * constant + shared::FAR_TERMS_BY_BITS[0] * terms) +
                constant);
    }
    for (int j = 0; j < problem.n; ++j) {
      Raise(errors.dual, dual_[j] + c[j], column_terms_[j] + WithFloor(c[j], c_unit));
    }
    // The point's rounding is excused while it is small beside the terms of either side.
    const double gap = Abs(curved + linear + bounded);
    const double size = Abs(curved) + Abs(linear) + Abs(bounded) + relaxed_terms +
                        WithFloor(0, x_unit * c_unit);
    Raise(errors.gap, Max(gap - problem.eps * (cost_terms + bound_terms), 0.0), size);
    Raise(errors.gap, gap,
          size + Min(cost - curved + least_cost_ * Largest(x), bound_terms));
    return errors;
  }

  double Objective(Array x) const {
    Fill(dual_, 0);
    problem_.P.Multiply(x, dual_);
    return Dot(x, dual_) / 2 + Dot(problem_.c, x);
  }

 private:
  // The arithmetic is in doubles, whatever the data.
  static constexpr double kResidue = shared::RESIDUE_BY_BITS[0];
  static constexpr double kFloor = shared::FLOOR_BY_BITS[0];

  static double WithFloor(double constant, double unit) {
    return Abs(constant) > kResidue * unit ? Abs(constant) : kFloor * unit;
  }
  static void Lower(double& least, double datum) {
    if (datum != 0) least = Min(least, Abs(datum));
  }
  static void Raise(double& error, double miss, double terms) {
    error = Max(error, Min(kInf, Quotient(Abs(miss), terms)));
  }

  const Problem& problem_;
  const Array a_norms_, p_norms_, Ax_, row_terms_, y_sizes_, dual_, column_terms_, x_sizes_;
  double least_x_ = 1, least_cost_ = 0;
};

}  // namespace
}  // namespace esoc
