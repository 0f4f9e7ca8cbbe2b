// A sparse quasi-definite matrix, solved through the factors of one that is nearby.
//
// Without pivoting, small diagonal entries cost the factors digits, or have to be raised.
// The method of conjugate residuals makes up for both, in about a step for each soft
// direction.
#pragma once

#include "ldl.h"

namespace esoc {
namespace {

class SparseSystem {
 public:
  const Array diagonal, edges;  // the diagonal holds no zeros, as its signs count
  const Array weights;          // of the equations, where a miss is measured
  const Array vector;           // the right-hand side, and then the solution

  SparseSystem(Memory& memory, const Elimination& plan)
      : diagonal(memory, plan.size),
        edges(memory, plan.edge_count),
        weights(memory, plan.size),
        vector(memory, plan.size),
        plan_(plan),
        ldl_(memory, plan),
        miss_(memory, plan.size),
        work_(memory, plan.size) {}

  bool has_run_out() const { return spare_memory_.has_run_out(); }

  // Returns what Ldl::Factorize does. The matrix may change a little afterwards.
  double Factorize() { return ldl_.Factorize(diagonal, edges); }

  void SolveRoughly() const { ldl_.Solve(vector); }

  // Stops once no weighted miss exceeds `allowed`, or when they no longer fall. Returns the
  // largest miss that the factors alone left.
  double Solve(double allowed) {
    Copy(vector, miss_);
    ldl_.Solve(vector);
    Multiply(vector, work_);
    Assign(miss_,
           [&](int i) { return weights.Lanes(i) * miss_.Lanes(i) - work_.Lanes(i); });
    const double first = Largest(miss_);
    allowed = Max(allowed, kEpsilon * Largest(work_));
    if (first > allowed && first < kInf && HasRoomToIterate()) Iterate(allowed);
    return first;
  }

  double Miss() const { return Largest(miss_); }  // that Solve has left

 private:
  static constexpr int kMaxSteps = 16;
  static constexpr int kMaxSlowSteps = 4;
  static constexpr double kSlow = 0.9;  // the share of the misses' norm that a step leaves

  // out = weights * (matrix x)
  void Multiply(Array x, Array out) const {
    Assign(out, [&](int i) { return diagonal.Lanes(i) * x.Lanes(i); });
    for (int k = 0; k < plan_.edge_count; ++k) {
      const int i = plan_.edge_rows[k], j = plan_.edge_columns[k];
      const double edge = edges[k];
      out[i] += edge * x[j];
      out[j] += edge * x[i];
    }
    Assign(out, [&](int i) { return weights.Lanes(i) * out.Lanes(i); });
  }

  bool HasRoomToIterate() {
    if (!history_)
      history_ = spare_memory_.Take<double>(size_t(2 * kMaxSteps) * Padded(plan_.size));
    return history_;
  }
  Array Step(int k) const {
    return {history_ + size_t(2 * k) * Padded(plan_.size), plan_.size};
  }
  Array Image(int k) const { return {Step(k).data + Padded(plan_.size), plan_.size}; }

  // The steps' images are kept orthonormal, so each step minimizes the misses' norm.
  void Iterate(double allowed) const {
    double norm = Norm(miss_);
    for (int k = 0, slow_steps = 0; k < kMaxSteps && slow_steps < kMaxSlowSteps; ++k) {
      const Array step = Step(k), image = Image(k);
      // After a step that hardly changed the misses, they would give the same one again.
      const Array source = slow_steps ? Image(k - 1) : miss_;
      for (int i = 0; i < plan_.size; ++i) step[i] = source[i] / weights[i];
      ldl_.Solve(step);
      Multiply(step, image);
      for (int earlier = 0; earlier < k; ++earlier) {
        const double overlap = Dot(Image(earlier), image);
        AddMultiple(-overlap, Image(earlier), image);
        AddMultiple(-overlap, Step(earlier), step);
      }
      const double scale = 1 / Norm(image);
      if (!(scale > 0 && scale < kInf)) return;
      SetMultiple(scale, image, image);
      SetMultiple(scale, step, step);
      const double length = Dot(image, miss_), before = norm;
      AddMultiple(length, step, vector);
      AddMultiple(-length, image, miss_);
      if (Largest(miss_) <= allowed) return;
      norm = Norm(miss_);
      slow_steps = norm > kSlow * before ? slow_steps + 1 : 0;
    }
  }

  const Elimination plan_;
  Ldl ldl_;
  const Array miss_, work_;
  Memory spare_memory_;  // taken only when it is needed
  double* history_ = nullptr;
};

}  // namespace
}  // namespace esoc
