// Nesterov and Todd's scaling of one second order cone: the W with W y = W⁻¹ s = λ.
//
// The formulas are in Vandenberghe, "The CVXOPT linear and quadratic cone program solvers"
// (2010). A vector's determinant is the square of its head, less that of its tail's norm.
#pragma once

#include "dense.h"

namespace esoc {
namespace {

inline Array Tail(Array a) { return a.Part(1, a.count - 1); }

// The cones are often short, and their parts are not aligned, so these loops are scalar.
inline double TailDot(Array a, Array b) {
  constexpr int kLong = 16;
  if (a.count > kLong) return Dot(Tail(a), Tail(b));
  double sum = 0;
  for (int i = 1; i < a.count; ++i) sum += a[i] * b[i];
  return sum;
}

inline double Determinant(Array a) {
  const double norm = Sqrt(TailDot(a, a));
  return (a[0] - norm) * (a[0] + norm);
}

class ConeScaling {
 public:
  // w and lambda are this cone's parts of arrays that outlive the scaling.
  ConeScaling(Array s, Array y, Array w, Array lambda) : w_(w), lambda_(lambda) {
    const double s_size = Sqrt(Determinant(s)), y_size = Sqrt(Determinant(y));
    const double to_s = 1 / s_size, to_y = 1 / y_size, s0 = s[0] * to_s, y0 = y[0] * to_y;
    const double gamma = Sqrt((1 + Max(s0 * y0 + TailDot(s, y) * to_s * to_y, 1.0)) / 2);
    determinant_ = s_size * y_size;
    size_ = Sqrt(determinant_);
    eta_ = size_ * to_y;
    inverse_eta_ = size_ * to_s;
    const double half = 0.5 / gamma, share = size_ / (s0 + y0 + 2 * gamma);
    const double of_s = share * (gamma + y0) * to_s, of_y = share * (gamma + s0) * to_y;
    w[0] = (s0 + y0) * half;
    lambda[0] = gamma * size_;
    for (int i = 1; i < s.count; ++i) {
      w[i] = (s[i] * to_s - y[i] * to_y) * half;
      lambda[i] = of_s * s[i] + of_y * y[i];
    }
    bend_ = 1 / (1 + w[0]);
  }

  void Multiply(Array z, Array out) const { Apply(1, eta_, z, out); }
  void Divide(Array z, Array out) const { Apply(-1, inverse_eta_, z, out); }

  // Each column of the rows from `first` on. `work` is as long as a row.
  void Divide(const Matrix& from, int first, const Matrix& to, Array work) const {
    const Array head = from[first];
    for (int j = 0; j < from.columns; j += kStep) {
      V along = {};
      for (int i = 1; i < w_.count; ++i) along += w_[i] * from[first + i].Lanes(j);
      to[first].Set(j, inverse_eta_ * (w_[0] * head.Lanes(j) - along));
      work.Set(j, inverse_eta_ * (along * bend_ - head.Lanes(j)));
    }
    for (int i = 1; i < w_.count; ++i) {
      const Array row = from[first + i];
      const double factor = inverse_eta_, weight = w_[i];
      Assign(to[first + i],
             [&](int j) { return factor * row.Lanes(j) + weight * work.Lanes(j); });
    }
  }

  // W has two eigenvectors (1, ±direction), and is a multiple of the identity across them.
  // These are its eigenvalues, from that of the plus sign down.
  struct Stretches {
    double most, across, least;
  };
  Stretches Decompose(Array direction) const {
    const double norm = Sqrt(TailDot(w_, w_)), ratio = w_[0] + norm;
    SetMultiple(Quotient(1, norm), Tail(w_), direction);
    return {eta_ * ratio, eta_, eta_ / ratio};
  }

  // One over the longest step from λ along d that stays in the cone; at most 0 if any does.
  double Steepness(Array d) const {
    const double head = (lambda_[0] * d[0] - TailDot(lambda_, d)) / determinant_;
    const double squared_tail = head * head - (d[0] * d[0] - TailDot(d, d)) / determinant_;
    return Sqrt(Max(squared_tail, 0.0)) - head;
  }

  // λ + λ \ (a ∘ b - target e), in the Jordan algebra of the cone.
  void Corrected(Array a, Array b, double target, Array out) const {
    const double head = a[0] * b[0] + TailDot(a, b) - target;
    for (int i = 1; i < out.count; ++i) out[i] = a[0] * b[i] + b[0] * a[i];
    const double first = (lambda_[0] * head - TailDot(lambda_, out)) / determinant_;
    const double reciprocal = 1 / lambda_[0];
    out[0] = lambda_[0] + first;
    for (int i = 1; i < out.count; ++i) {
      out[i] = lambda_[i] + (out[i] - first * lambda_[i]) * reciprocal;
    }
  }

 private:
  void Apply(double sign, double factor, Array z, Array out) const {
    const double along = TailDot(w_, z), weight = sign * z[0] + along * bend_;
    out[0] = factor * (w_[0] * z[0] + sign * along);
    for (int i = 1; i < z.count; ++i) out[i] = factor * (z[i] + weight * w_[i]);
  }

  Array w_, lambda_;
  double determinant_, size_, eta_, inverse_eta_, bend_;
};

}  // namespace
}  // namespace esoc
