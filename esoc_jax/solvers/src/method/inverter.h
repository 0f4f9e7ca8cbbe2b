// Solves with the Jacobian of the optimality conditions: Conditions in conditions.py.
//
// Both that system and its transpose come down to one symmetric system in dx and dy.
#pragma once

#include "worker.h"

namespace esoc {
namespace {

class Inverter : public Worker {
 public:
  Inverter(Memory& memory, const ConicTask& task, const Lifting& lifting,
           const Structure* structure)
      : Worker(memory, task, lifting, structure),
        units_(memory, task.n, task.m),
        given_(memory, task.n, task.m),
        lifted_(memory, form_.n, form_.m),
        dual_(memory, task.n),
        primal_(memory, task.m),
        v_(memory, task.m),
        rhs_(memory, form_),
        solution_(memory, form_) {}

  void Run(const Item& item) {
    if (!HoldsProblemOf(item)) Forget();
    item.Read(task_.rhs, dual_);
    item.Read(task_.rhs, primal_, task_.n);
    const double size = Max(Largest(dual_), Largest(primal_));
    if (size == kInf) {
      Fill(dual_, kNan<double>);
      Fill(primal_, kNan<double>);
    } else if (size > 0) {  // a problem that was not solved has none but zero
      if (!is_linearized_) Linearize(item);
      Invert();
    }
    item.Write(dual_, task_.solution);
    item.Write(primal_, task_.solution, task_.n);
    // Or the padding could carry a NaN to the next right-hand side.
    if (!(Largest(dual_) + Largest(primal_) < kInf)) Forget();
  }

 private:
  void Forget() {
    memory_.Clear();
    is_linearized_ = false;
  }

  // Right-hand sides of one problem share its factorization.
  bool HoldsProblemOf(const Item& item) {
    const BatchedScaling& scaling = task_.scaling;
    const Batched* const arrays[kSources] = {
        &task_.P.values, &task_.P.rows,    &task_.P.columns, &task_.A.values,
        &task_.A.rows,   &task_.A.columns, &task_.c,         &task_.b,
        &task_.slopes,   &task_.root,      &scaling.rows,    &scaling.columns,
        &scaling.primal, &scaling.dual,    &task_.smoothing, &task_.limits};
    bool is_same = true;
    for (int k = 0; k < kSources; ++k) {
      is_same &= sources_[k] == item.Of(*arrays[k]);
      sources_[k] = item.Of(*arrays[k]);
    }
    return is_same;
  }

  void Linearize(const Item& item) {
    problem_.Read(item);
    form_.Build();
    const BatchedScaling& scaling = task_.scaling;
    item.Read(scaling.rows, units_.rows);
    item.Read(scaling.columns, units_.columns);
    units_.primal = item.Read(scaling.primal);
    units_.dual = item.Read(scaling.dual);
    form_.Rescale(units_.primal / form_.units.primal, units_.dual / form_.units.dual);
    item.Read(task_.root, v_, task_.n);
    problem_.Split(units_, v_, given_.y, given_.s);
    for (int i = 0; i < task_.m; ++i) {
      given_.y[i] *= YUnit(i);
      given_.s[i] = problem_.IsMasked(i) ? kInf : given_.s[i] * SUnit(i);
    }
    form_.From(given_, lifted_);
    AddMultiple(-1, lifted_.s, lifted_.y);
    face_system_.Linearize(lifted_.y);
    is_linearized_ = true;
  }

  double XUnit(int j) const { return units_.columns[j] * units_.primal; }
  double YUnit(int i) const { return units_.rows[i] * units_.dual; }
  double SUnit(int i) const { return units_.primal / units_.rows[i]; }

  // In the user's units: P dx + A'dy = dual_, and A dx + ds = primal_ with ds and dy on the
  // face. The results are in given_.
  void SolveSymmetric() {
    const Units& units = form_.units;
    Fill(rhs_.x, 0);
    for (int j = 0; j < task_.n; ++j) rhs_.x[j] = dual_[j] * units.columns[j] / units.dual;
    form_.lifting.Map(Side::kCone, problem_.slopes, primal_, lifted_.s);
    for (int i = 0; i < form_.m; ++i) lifted_.s[i] *= units.rows[i] / units.primal;
    face_system_.face.Restrict(lifted_.s, rhs_.z);
    face_system_.SolveForDerivative(rhs_, solution_);
    for (int j = 0; j < task_.n; ++j)
      given_.x[j] = solution_.x[j] * units.columns[j] * units.primal;
    Fill(lifted_.y, 0);
    face_system_.face.AddExtended(solution_.z, lifted_.y);
    form_.LowerMultipliers(lifted_.y, given_.y);
  }

  // With [g, h] on the right, the solution is [dx, dy + A dx - h] of the symmetric system.
  // That of the transpose is [dx, dy - h], of the symmetric system for [g + A'h, h].
  void Invert() {
    const bool transposed = task_.operation == ConicOperation::kInvertTransposed;
    for (int j = 0; j < task_.n; ++j) dual_[j] *= units_.dual / units_.columns[j];
    if (transposed) {
      for (int i = 0; i < task_.m; ++i) given_.y[i] = primal_[i] * YUnit(i);
      problem_.A.AddTransposed(given_.y, dual_);
    }
    for (int i = 0; i < task_.m; ++i) primal_[i] *= SUnit(i);
    SolveSymmetric();
    if (!transposed) {
      problem_.A.Multiply(given_.x, given_.s);
      AddMultiple(-1, given_.s, primal_);
    }
    for (int j = 0; j < task_.n; ++j) dual_[j] = given_.x[j] / XUnit(j);
    for (int i = 0; i < task_.m; ++i) {
      primal_[i] = given_.y[i] / YUnit(i) - primal_[i] / SUnit(i);
    }
  }

  static constexpr int kSources = 16;

  Units units_;
  const Iterate given_, lifted_;
  const Array dual_, primal_, v_;
  const Pair rhs_, solution_;
  const char* sources_[kSources] = {};
  bool is_linearized_ = false;
};

}  // namespace
}  // namespace esoc
