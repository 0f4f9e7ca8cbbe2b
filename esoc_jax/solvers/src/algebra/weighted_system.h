// Solves (P + diag(shifts)) dx + R'dy = dual and R dx - dy = primal.
//
// Eliminating dy is cheap, but bears only half the digits of R's conditioning. The other
// way keeps R's heavy rows in the matrix, and pivots.
#pragma once

#include <new>

#include "../problem/standard_form.h"
#include "factorizations.h"

namespace esoc {
namespace {

enum class Hessian { kP, kNone };

class WeightedSystem {
 public:
  Matrix R;  // its caller fills as many rows as it needs
  const Array shifts;
  Cholesky cholesky;
  const int room;  // the most rows that a pivoted matrix keeps

  WeightedSystem(Memory& memory, const StandardForm& form)
      : R(memory, form.m + form.P.rows + 1, form.n),
        shifts(memory, form.n),
        cholesky(memory, form.n),
        room(Min(shared::SPARE_ROWS + shared::ROWS_PER_VARIABLE * form.n,
                 Max(kLargestPivoted - form.n, 0))),
        form_(form),
        weights_(memory, form.m),
        joined_(memory, form.n + form.m) {}

  bool has_run_out() const { return has_run_out_; }

  // Returns the least share of its diagonal entry that a pivot kept.
  double Eliminate(int rows, Hessian hessian = Hessian::kP) {
    Begin(rows, hessian);
    AddGram(1, R, 0, rows, cholesky.matrix);
    return cholesky.Factorize();
  }

  void Pivot(int rows) {
    Begin(rows, Hessian::kP);
    const int n = form_.n, kept = ChooseHeavyRows();
    pivoted_memory_.Release();
    lu_ = pivoted_memory_.Take<PivotedLu>(1);
    if (lu_) new (lu_) PivotedLu(pivoted_memory_, n + kept);
    if (pivoted_memory_.has_run_out()) {
      has_run_out_ = true;
      Eliminate(rows);
      return;
    }
    const Matrix M = lu_->matrix, H = cholesky.matrix;
    for (int i = 0, row = n, first_light = 0; i <= rows; ++i) {
      if (i < rows && !IsKept(i)) continue;
      AddGram(1, R, first_light, i, H);
      first_light = i + 1;
      if (i == rows) break;
      for (int j = 0; j < n; ++j) M[j][row] = M[row][j] = R[i][j];
      M[row][row] = -1;
      ++row;
    }
    for (int i = 0; i < n; ++i) {
      for (int j = i; j < n; ++j) M[i][j] = M[j][i] = H[i][j];
    }
    lu_->Factorize();
  }

  // dx holds `dual` at the start. `primal` is padded with zeros.
  void Solve(Array primal, Array dx, Array dy) const {
    if (lu_) return SolvePivoted(primal, dx, dy);
    AddTransposed(R, primal, dx);
    cholesky.Solve(dx);
    Multiply(R, dx, dy);
    for (int i = 0; i < R.rows; i += kStep) dy.Set(i, dy.Lanes(i) - primal.Lanes(i));
  }

 private:
  static constexpr int kLargestPivoted = 4096;

  void Begin(int rows, Hessian hessian) {
    const Matrix H = cholesky.matrix;
    lu_ = nullptr;
    R.rows = rows;
    for (int i = rows; i < Padded(rows); ++i) Fill(R[i], 0);
    std::memset(H.data, 0, H.All().count * sizeof(double));
    for (int i = 0; hessian == Hessian::kP && i < form_.P.rows; ++i) {
      Assign(H[i].Part(0, form_.P.columns),
             [&](int j) { return form_.P.dense[i].Lanes(j); });
    }
    for (int i = 0; i < H.rows; ++i) H[i][i] += Max(shifts[i], kEpsilon * H[i][i]);
  }

  bool IsKept(int row) const { return weights_[row] > lightest_; }

  // Returns how many there are.
  int ChooseHeavyRows() {
    constexpr double kRise = 4;
    for (int i = 0; i < R.rows; ++i) weights_[i] = Largest(R[i]);
    for (lightest_ = 0;;) {
      int kept = 0;
      double least = kInf;
      for (int i = 0; i < R.rows; ++i) {
        if (IsKept(i)) {
          ++kept;
          least = Min(least, weights_[i]);
        }
      }
      if (kept <= room) return kept;
      lightest_ = kRise * least;
    }
  }

  void SolvePivoted(Array primal, Array dx, Array dy) const {
    const int n = form_.n;
    for (int i = 0, row = n; i < R.rows; ++i) {
      if (IsKept(i))
        joined_[row++] = primal[i];
      else
        AddMultiple(primal[i], R[i], dx);
    }
    Copy(dx, joined_);
    lu_->Solve(joined_);
    Copy(joined_.Part(0, n), dx);
    Multiply(R, dx, dy);
    for (int i = 0, row = n; i < R.rows; ++i)
      dy[i] = IsKept(i) ? joined_[row++] : dy[i] - primal[i];
  }

  const StandardForm& form_;
  const Array weights_, joined_;
  double lightest_ = 0;
  Memory pivoted_memory_;    // taken only when it is needed
  PivotedLu* lu_ = nullptr;  // null unless the system is pivoted
  bool has_run_out_ = false;
};

}  // namespace
}  // namespace esoc
