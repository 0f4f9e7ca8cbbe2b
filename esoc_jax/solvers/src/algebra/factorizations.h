// Cholesky's method, and LU with partial pivoting.
#pragma once

#include "dense.h"

namespace esoc {
namespace {

// U'U, in the place of the upper triangle of a symmetric matrix.
class Cholesky {
 public:
  const Matrix matrix;

  Cholesky(Memory& memory, int size)
      : matrix(memory, size, size), reciprocals_(memory, size), diagonal_(memory, size) {}

  // A pivot that rounding has swamped is raised to its own uncertainty. Returns the least
  // share of its diagonal entry that a pivot kept.
  double Factorize() {
    const Matrix U = matrix;
    for (int i = 0; i < U.rows; ++i) diagonal_[i] = Abs(U[i][i]);
    double least = 1;
    for (int first = 0; first < U.rows; first += kDepth) {
      const int end = Min(first + kDepth, U.rows);
      for (int row = first; row < end; row += kPad) {
        if (row > first) {
          AddProduct(-1, {&U[first][row], 1, U.stride}, U, first, row - first, U, row, row);
        }
        least = Min(least, FactorizeFourRows(row));
      }
      AddGram(-1, U, first, end, U, Padded(end));
    }
    return least;
  }

  void Solve(Array x) const {
    const Matrix U = matrix;
    for (int row = 0; row < U.rows; row += kPad) {
      const Array u0 = U[row], u1 = U[row + 1], u2 = U[row + 2], u3 = U[row + 3];
      const double* const r = &reciprocals_[row];
      const double a = x[row] * r[0];
      const double b = (x[row + 1] - a * u0[row + 1]) * r[1];
      const double c = (x[row + 2] - a * u0[row + 2] - b * u1[row + 2]) * r[2];
      const double d =
          (x[row + 3] - a * u0[row + 3] - b * u1[row + 3] - c * u2[row + 3]) * r[3];
      x[row] = a;
      x[row + 1] = b;
      x[row + 2] = c;
      x[row + 3] = d;
      for (int j = row + kPad; j < U.rows; j += kStep) {
        x.Set(j, x.Lanes(j) - a * u0.Lanes(j) - b * u1.Lanes(j) - c * u2.Lanes(j) -
                     d * u3.Lanes(j));
      }
    }
    for (int row = Padded(U.rows) - kPad; row >= 0; row -= kPad) {
      V sums[kPad] = {};
      for (int j = Padded(U.rows) - kStep; j >= row + kPad; j -= kStep) {
        Unroll<kPad>([&](int k)
                         ESOC_LAMBDA { sums[k] += U[row + k].Lanes(j) * x.Lanes(j); });
      }
      double known[kPad];
      StoreSums(sums, known);
      const Array u0 = U[row], u1 = U[row + 1], u2 = U[row + 2];
      const double* const r = &reciprocals_[row];
      const auto rest = [&](int k) { return x[row + k] - known[k]; };
      const double d = rest(3) * r[3];
      const double c = (rest(2) - d * u2[row + 3]) * r[2];
      const double b = (rest(1) - d * u1[row + 3] - c * u1[row + 2]) * r[1];
      const double a =
          (rest(0) - d * u0[row + 3] - c * u0[row + 2] - b * u0[row + 1]) * r[0];
      for (int k = 0; k < kPad; k += kStep) {  // a wide load would wait for narrow stores
        const double solved[kPad] = {a, b, c, d};
        V lanes;
        Unroll<kStep>([&](int i) ESOC_LAMBDA { lanes[i] = solved[k + i]; });
        x.Set(row + k, lanes);
      }
    }
  }

 private:
  static constexpr double kPivotNoise = 8 * kEpsilon;

  // What this leaves below the diagonal is never read.
  double FactorizeFourRows(int first) {
    const Matrix U = matrix;
    double least = 1;
    const int end = Min(first + kPad, U.rows);
    for (int i = first; i < end; ++i) {
      const Array row = U[i];
      least = Min(least, row[i] / diagonal_[i]);
      const double pivot = Max(Abs(row[i]), kPivotNoise * diagonal_[i]);
      const double reciprocal = reciprocals_[i] = 1 / Sqrt(pivot), inverse = 1 / pivot;
      for (int below = i + 1; below < end; ++below) {
        const double factor = row[below] * inverse;
        for (int j = first; j < U.rows; j += kStep) {
          U[below].Set(j, U[below].Lanes(j) - factor * row.Lanes(j));
        }
      }
      for (int j = first; j < U.rows; j += kStep) row.Set(j, reciprocal * row.Lanes(j));
    }
    return least;
  }

  const Array reciprocals_, diagonal_;
};

class PivotedLu {
 public:
  const Matrix matrix;

  PivotedLu(Memory& memory, int size)
      : matrix(memory, size, size), pivots_(memory.Take<int>(size)) {}

  void Factorize() {
    const Matrix M = matrix;
    for (int first = 0; first < M.rows; first += kPanel) {
      const int end = Min(first + kPanel, M.rows), rest = Max(M.rows - end, 0);
      for (int k = first; k < end; ++k) Eliminate(k, end);
      for (int k = first; k < end; ++k) {
        for (int i = k + 1; i < end; ++i) {
          AddMultiple(-M[i][k], M[k].Part(end, rest), M[i].Part(end, rest));
        }
      }
      for (int row = end; row < M.rows; row += kPad) {
        AddProduct(-1, {&M[row][first], M.stride, 1}, M, first, kPanel, M, row, end);
      }
    }
  }

  void Solve(Array x) const {
    const Matrix M = matrix;
    for (int k = 0; k < M.rows; ++k) Exchange(x[k], x[pivots_[k]]);
    for (int i = 0; i < M.rows; ++i) x[i] -= Dot(M[i].Part(0, i), x);
    for (int i = M.rows - 1; i >= 0; --i) {
      const int rest = M.rows - i - 1;
      x[i] = (x[i] - Dot(M[i].Part(i + 1, rest), x.Part(i + 1, rest))) / M[i][i];
    }
  }

 private:
  static constexpr int kPanel = 16;

  static void Exchange(double& a, double& b) {
    const double kept = a;
    a = b;
    b = kept;
  }

  // Clears column k, and updates the columns before `end`.
  void Eliminate(int k, int end) {
    const Matrix M = matrix;
    int pivot = k;
    for (int i = k + 1; i < M.rows; ++i) {
      if (Abs(M[i][k]) > Abs(M[pivot][k])) pivot = i;
    }
    pivots_[k] = pivot;
    for (int j = 0; j < M.columns; ++j) Exchange(M[k][j], M[pivot][j]);
    const int rest = end - k - 1;
    for (int i = k + 1; i < M.rows; ++i) {
      if (M[i][k] == 0) continue;
      M[i][k] /= M[k][k];
      AddMultiple(-M[i][k], M[k].Part(k + 1, rest), M[i].Part(k + 1, rest));
    }
  }

  int* const pivots_;
};

}  // namespace
}  // namespace esoc
