// Whether a direction proves that a problem has no solution, as in termination.py.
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
  bool IsObstacle(Array y) const {
    const double gain = -Dot(form_.h, y), size = Largest(y);
    if (!(gain > 0)) return false;
    Assign(moved_, [&](int i) { return form_.h.Lanes(i) * y.Lanes(i); });
    const double terms = Largest(moved_);
    Fill(columns_, 0);
    AddTransposed(form_.G, y, columns_);
    return gain > Noise() * terms &&
           IsProof(gain / size, Max(terms / size, 1.0), Largest(columns_) / size);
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
    if (!(leak_ < sharpens_at_ * gain_ || size > 1 / (sharpens_at_ * kNearlyARay)))
      return false;
    sharpens_at_ *= kNearlyARay;
    for (int steps = 0; steps < kSharpenings && gain_ > 0; ++steps) {
      const double before = leak_;
      Sharpen();
      if (IsRay()) return true;
      if (Abs(leak_ - before) < kStalled * before) break;
    }
    return false;
  }

 private:
  // For data in doubles, and in floats. A certificate rules out solutions up to the data's
  // size divided by this.
  static constexpr double kStrictness[2] = {1e-7, 1e-5};
  // The data's own rounding may leave it off by so many eps. It then need meet only this.
  static constexpr double kRounding = 8, kLenience = 1e-3;
  static constexpr double kGainNoise = 100;  // in eps of the data
  static constexpr double kLeastRay = 100;   // an iterate that has not grown is not tested
  static constexpr double kNearlyARay = 1e-2;  // a leak, relative to the gain
  static constexpr int kSharpenings = 12;
  static constexpr double kProximal = 1e-12, kStalled = 1e-2;

  double Noise() const { return kGainNoise * form_.problem.eps; }

  bool IsProof(double gain, double reach, double leak) const {
    const double strict = kStrictness[form_.problem.task.is_single] * gain;
    return leak * reach <=
           Max(strict, Min(kRounding * form_.problem.eps * reach, kLenience * gain));
  }

  // Gives P the size of G.
  double PerBend() const {
    return Quotient(form_.units.dual, form_.units.curvature * form_.units.primal);
  }

  bool IsRay() {
    const double size = Largest(ray.Part(0, form_.problem.n));
    Assign(columns_, [&](int j) { return form_.c.Lanes(j) * ray.Lanes(j); });
    const double reach = Max(Largest(columns_) / size, 1.0);
    form_.MultiplyByP(ray, columns_);
    const double bend = PerBend() * Largest(columns_);
    Multiply(form_.G, ray, moved_);
    for (int i = 0; i < form_.m; ++i) {
      if (form_.IsMasked(i)) moved_[i] = -StandardForm::kNoBound;
    }
    form_.Decompose(moved_, violated_, unused_);
    gain_ = -Dot(form_.c, ray) / size;
    leak_ = Max(Largest(violated_), bend) / size;
    // Under a huge penalty, a tiny leak could buy the whole gain.
    const bool is_bought = leak_ * Largest(form_.c) > kLenience * gain_;
    return gain_ > Noise() * reach && !is_bought && IsProof(gain_, reach, leak_);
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
  double gain_ = 0, leak_ = 0, sharpens_at_ = kNearlyARay;
};

}  // namespace
}  // namespace esoc
