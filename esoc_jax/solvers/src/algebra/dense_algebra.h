// The linear systems as dense matrices: each becomes a WeightedSystem.
#pragma once

#include "algebra.h"
#include "weighted_system.h"

namespace esoc {
namespace {

class DenseAlgebra final : public Algebra {
 public:
  DenseAlgebra(Memory& memory, const StandardForm& form)
      : form_(form),
        system_(memory, form),
        F_(memory, form.m, form.n),
        weights_(memory, form.m),
        rows_(memory, system_.R.rows),
        correction_(memory, system_.R.rows),
        dual_(memory, form.n),
        work_(memory, form.n) {}

  bool HasRunOut() const override { return system_.has_run_out(); }

  // Normal equations would lose their digits to less.
  double LeastProximalY() const override { return 1e-5; }

  bool IsDefinite(Array margins) override {
    const Matrix P = form_.problem.P.dense, H = system_.cholesky.matrix;
    Fill(H.All(), 0);
    for (int i = 0; i < P.rows; ++i) work_[i] = 1 / Sqrt(margins[i]);
    for (int i = 0; i < H.rows; ++i) {
      for (int j = i; j < P.rows; ++j) H[i][j] = P[i][j] * work_[i] * work_[j];
      H[i][i] += 1;
    }
    return system_.cholesky.Factorize() > 0;
  }

  void Factorize(const Barrier& barrier) override {
    const Lifting& lifting = form_.lifting;
    const Matrix G = form_.G.dense, R = system_.R;
    for (int i = 0; i < lifting.linear_rows; ++i) {
      const double factor = barrier.inverse_w[i];
      Assign(R[i], [&](int j) { return factor * G[i].Lanes(j); });
    }
    for (int k = 0; k < lifting.cone_count; ++k)
      barrier.cones[k].Divide(G, lifting.cones[k].first, R, work_);
    Copy(barrier.shifts, system_.shifts);
    const double least_pivot = system_.Eliminate(form_.m);
    refines_ = least_pivot < kRefinedPivot;
    if (least_pivot < kLostPivot) system_.Pivot(form_.m);
  }

  void Solve(Array primal, Array dx, Array dy) override {
    if (refines_) Copy(dx, dual_);
    system_.Solve(primal, dx, dy);
    if (refines_) Refine(dx, dy);
  }

  bool HasMissed() const override { return false; }  // it pivots instead

  void SetFace(const Face& face) override {
    face_ = &face;
    F_.rows = face.rows;
    for (int i = 0; i < face.rows; ++i) {
      const Array row = form_.G.dense[face.SourceOf(i)];
      Assign(F_[i], [&](int j) { return row.Lanes(j); });
    }
    for (int k = 0; k < face.curved_count; ++k) Bend(k);
    for (int i = face.rows; i < Padded(face.rows); ++i) Fill(F_[i], 0);
  }

  void MultiplyByFace(Array x, Array z, Entries entries) const override {
    entries == Entries::kMagnitudes ? Multiply(F_, x, z, kMagnitude) : Multiply(F_, x, z);
  }

  void AddFaceTransposed(Array z, Array x, Entries entries) const override {
    entries == Entries::kMagnitudes ? AddTransposed(F_, z, x, kMagnitude)
                                    : AddTransposed(F_, z, x);
  }

  void FactorizeFace(double shift, Care care) override {
    int rigid = 0;
    for (int i = 0; i < F_.rows; ++i) rigid += face_->compliances[i] == 0;
    if (rigid > system_.room) shift = Max(shift, kLeastEliminatedShift);
    for (int i = 0; i < F_.rows; ++i) {
      const double compliance = face_->compliances[i] + shift;
      const double weight = weights_[i] = 1 / Sqrt(compliance);
      Assign(system_.R[i], [&](int j) { return weight * F_[i].Lanes(j); });
    }
    Fill(system_.shifts, shift);
    if (care == Care::kCareful) return system_.Pivot(F_.rows);
    system_.Eliminate(F_.rows);
  }

  void SolveFace(const Pair& rhs, const Pair& out) override {
    const int used = Padded(F_.rows);
    Assign(rows_.Part(0, used), [&](int i) { return weights_.Lanes(i) * rhs.z.Lanes(i); });
    Copy(rhs.x, out.x);
    system_.Solve(rows_, out.x, out.z);
    Assign(out.z.Part(0, used), [&](int i) { return weights_.Lanes(i) * out.z.Lanes(i); });
  }

  double LeastFactorizedShift() const override { return 0; }

  // The rows of P join the face's, which squares what rounding has left in P.
  void Sharpen(const RayMisses& misses, Array ray) override {
    const Matrix P = form_.P.dense, R = system_.R;
    int rows = F_.rows;
    Fill(rows_, 0);
    face_->Restrict(misses.violated, rows_);
    for (int i = 0; i < rows; ++i) {
      const double softness = Sqrt(1 + face_->compliances[i]);
      SetMultiple(1 / softness, F_[i], R[i]);
      rows_[i] *= -softness;
    }
    for (int j = 0; j < P.rows; ++j, ++rows) {
      Fill(R[rows], 0);
      SetMultiple(misses.per_bend, P[j], R[rows]);
      rows_[rows] = -misses.per_bend * misses.bends[j];
    }
    SetMultiple(1 / Largest(form_.c), form_.c, R[rows++]);
    Fill(system_.shifts, kRayProximal);
    Fill(work_, 0);
    system_.Eliminate(rows, Hessian::kNone);
    system_.Solve(rows_, work_, correction_);
    AddMultiple(1, work_, ray);
  }

 private:
  // Below these shares of its diagonal entry, a pivot asks for refinement, or for pivoting.
  static constexpr double kRefinedPivot = 1e-9, kLostPivot = 1e-13;
  static constexpr double kLeastEliminatedShift = 1e-12;

  // Only the dual equations hold the factorization's error.
  void Refine(Array dx, Array dy) {
    form_.MultiplyByP(dx, work_);
    AddTransposed(system_.R, dy, work_);
    Assign(work_, [&](int j) {
      return dual_.Lanes(j) - work_.Lanes(j) - system_.shifts.Lanes(j) * dx.Lanes(j);
    });
    Fill(rows_, 0);
    system_.Solve(rows_, work_, correction_);
    AddMultiple(1, work_, dx);
    AddMultiple(1, correction_.Part(0, dy.count), dy);
  }

  // Turns a cone's rows into its normal and its tangents, as Face::Restrict does.
  void Bend(int k) {
    const int tail = face_->CurvedCone(k).row + 1;
    const Array direction = face_->Direction(k), head = F_[tail - 1];
    const Array along = work_.Part(0, head.count);
    Fill(along, 0);
    for (int i = 0; i < direction.count; ++i)
      AddMultiple(direction[i], F_[tail + i], along);
    for (int i = 0; i < direction.count; ++i)
      AddMultiple(-direction[i], along, F_[tail + i]);
    Assign(head, [&](int j) { return kHalfRoot * (head.Lanes(j) + along.Lanes(j)); });
  }

  const StandardForm& form_;
  WeightedSystem system_;
  const Face* face_ = nullptr;
  Matrix F_;
  const Array weights_, rows_, correction_, dual_, work_;
  bool refines_ = false;
};

}  // namespace
}  // namespace esoc
