// Whether a direction proves that a problem has no solution, as in certificates.py.
#pragma once

#include "face.h"
#include "weighted_system.h"

namespace esoc {
namespace {

class Certificates {
 public:
  const Array ray;

  Certificates(Memory& memory, const StandardForm& form, Face& face, WeightedSystem& system)
      : ray(memory, form.n),
        form_(form),
        face_(face),
        system_(system),
        columns_(memory, form.n),
        moved_(memory, form.m),
        violated_(memory, form.m),
        rhs_(memory, system.R.rows),
        unused_(memory, system.R.rows) {}

  void Begin() { sharpens_at_ = kNearlyARay; }

  // y is in the dual cone. It proves that no point is feasible, if G'y = 0 and h'y < 0.
  bool IsContradiction(Array y) const {
    const double margin = -Dot(form_.h, y), size = Largest(y);
    if (!(margin > 0)) return false;
    Assign(moved_, [&](int i) { return form_.h.Lanes(i) * y.Lanes(i); });
    const double terms = Largest(moved_);
    Fill(columns_, 0);
    AddTransposed(form_.G, y, columns_);
    return margin > Noise() * terms &&
           IsProof(margin / size, Max(terms / size, 1.0), Largest(columns_) / size);
  }

  // Looks near the iterate x for a ray, along which the objective falls without limit.
  // A ray has Px = 0 and c'x < 0, and -Gx is in the cone.
  bool FindRay(Array x) {
    const double size = Largest(x.Part(0, form_.problem.n));
    if (!(size > kLeastRay)) return false;
    SetMultiple(1 / size, x, ray);
    if (IsRay()) return true;
    // The iterates lose their digits before they follow a thin ray closely enough. They
    // also ignore loose bounds until they reach them.
    if (!(violation_ < sharpens_at_ * margin_ || size > 1 / (sharpens_at_ * kNearlyARay)))
      return false;
    sharpens_at_ *= kNearlyARay;
    for (int steps = 0; steps < kSharpenings && margin_ > 0; ++steps) {
      const double before = violation_;
      Sharpen();
      if (IsRay()) return true;
      if (Abs(violation_ - before) < kStalled * before) break;
    }
    return false;
  }

 private:
  static constexpr double kLeastRay = 100;  // an iterate that has not grown is not tested
  static constexpr double kNearlyARay = 1e-2;  // a violation, relative to the margin
  static constexpr int kSharpenings = 12;
  static constexpr double kProximal = 1e-12, kStalled = 1e-2;

  double Noise() const { return shared::MARGIN_NOISE * form_.problem.eps; }

  bool IsProof(double margin, double expected, double violation) const {
    const double strict = shared::STRICTNESS_BY_BITS[form_.problem.task.is_single] * margin;
    return violation * expected <=
           Max(strict, Min(shared::CERTIFICATE_ROUNDING * form_.problem.eps * expected,
                           shared::LENIENCE * margin));
  }

  // Gives P the size of G.
  double PerBend() const {
    return Quotient(form_.units.dual, form_.units.curvature * form_.units.primal);
  }

  bool IsRay() {
    const double size = Largest(ray.Part(0, form_.problem.n));
    Assign(columns_, [&](int j) { return form_.c.Lanes(j) * ray.Lanes(j); });
    const double expected = Max(Largest(columns_) / size, 1.0);
    form_.MultiplyByP(ray, columns_);
    const double bend = PerBend() * Largest(columns_);
    Multiply(form_.G, ray, moved_);
    for (int i = 0; i < form_.m; ++i) {
      if (form_.IsMasked(i)) moved_[i] = -shared::NO_BOUND;
    }
    form_.Decompose(moved_, violated_, unused_);
    margin_ = -Dot(form_.c, ray) / size;
    violation_ = Max(Largest(violated_), bend) / size;
    // Under a huge penalty, a tiny violation could buy the whole margin.
    const bool is_bought = violation_ * Largest(form_.c) > shared::LENIENCE * margin_;
    return margin_ > Noise() * expected && !is_bought &&
           IsProof(margin_, expected, violation_);
  }

  // A Newton step on the squares of Px and of the distance of -Gx from the cone, which
  // keeps c'x. It starts from what IsRay has found.
  void Sharpen() {
    face_.Find(moved_);
    int rows = face_.F.rows;
    Fill(rhs_, 0);
    face_.Restrict(violated_, rhs_);
    for (int i = 0; i < rows; ++i) {
      const double softness = Sqrt(1 + face_.compliances[i]);
      SetMultiple(1 / softness, face_.F[i], system_.R[i]);
      rhs_[i] *= -softness;
    }
    for (int j = 0; j < form_.P.rows; ++j, ++rows) {
      Fill(system_.R[rows], 0);
      SetMultiple(PerBend(), form_.P[j], system_.R[rows]);
      rhs_[rows] = -PerBend() * columns_[j];
    }
    SetMultiple(1 / Largest(form_.c), form_.c, system_.R[rows++]);
    Fill(system_.shifts, kProximal);
    Fill(columns_, 0);
    system_.Eliminate(rows, false);
    system_.Solve(rhs_, columns_, unused_);
    AddMultiple(1, columns_, ray);
  }

  const StandardForm& form_;
  Face& face_;
  WeightedSystem& system_;
  const Array columns_, moved_, violated_, rhs_, unused_;
  double margin_ = 0, violation_ = 0, sharpens_at_ = kNearlyARay;
};

}  // namespace
}  // namespace esoc
