// Whether a direction proves that a problem has no solution. certificates.py has the same
// tests, and explains them.
#pragma once

#include "../algebra/algebra.h"

namespace esoc {
namespace {

class Certificates {
 public:
  const Array ray;

  Certificates(Memory& memory, const StandardForm& form, Face& face, Algebra& algebra)
      : ray(memory, form.n),
        form_(form),
        face_(face),
        algebra_(algebra),
        columns_(memory, form.n),
        moved_(memory, form.m),
        violated_(memory, form.m),
        large_(memory, Max(form.n, form.m)),
        large_misses_(memory, large_.count),
        terms_(memory, large_.count),
        unused_(memory, form.m) {}

  void Begin() { sharpens_at_ = kNearlyARay; }

  // Whether they prove that no point is feasible: G'y = 0 and h'y < 0. The margin must
  // also exceed `share` of its largest term.
  bool IsContradiction(Array multipliers, double share = 0) {
    const Array y = moved_;
    if (form_.relaxation.has_limits) {  // a soft row contradicts nothing
      const Array limits = form_.relaxation.limits;
      Assign(y, [&](int i) { return limits.Lanes(i) > 0 ? V{} : multipliers.Lanes(i); });
      multipliers = y;
    }
    const double size = Largest(multipliers);
    margin_ = -Dot(form_.h, multipliers) / size;
    if (!(margin_ > 0)) return false;
    SetMultiple(1 / size, multipliers, y);
    const double terms = LargestProduct(form_.h, y);
    Fill(columns_, 0);
    form_.G.AddTransposed(y, columns_);
    violation_ = Largest(columns_);
    if (!(margin_ > Max(Noise(), share) * terms && OutgrowsData(Max(terms, 1.0)) &&
          IsClearOfCurves(form_.OnCurves(form_.h), form_.OnCurves(y),
                          (violation_ + kEpsilon) * Largest(form_.OnCurves(y)))))
      return false;
    return HoldsAtSomeLevel([&](double level) { return ColumnsCancel(y, level); });
  }

  // Looks near the iterate's x for a ray, along which the objective falls without limit.
  // A ray has Px = 0 and c'x < 0, and -Gx is in the cone.
  bool FindRay(const Iterate& point) {
    const double size = Largest(point.x.Part(0, form_.problem.n));
    if (!(size > kLeastRay)) return false;
    Copy(point.x, ray);
    if (IsRay(point.y)) return true;
    // The iterates lose their digits before they follow a thin ray closely enough. They
    // also ignore loose bounds until they reach them.
    if (!(violation_ < sharpens_at_ * margin_ || size > 1 / (sharpens_at_ * kNearlyARay)))
      return false;
    sharpens_at_ *= kNearlyARay;
    return SharpensToARay(point.y);
  }

  // For a direction that another solver takes for a ray.
  bool IsNearRay(const Iterate& point) {
    Copy(point.x, ray);
    return IsRay(point.y) || SharpensToARay(point.y);
  }

 private:
  static constexpr double kLeastRay = 100;  // an iterate that has not grown is not tested
  static constexpr double kNearlyARay = 1e-2;  // a violation, relative to the margin
  static constexpr int kSharpenings = 12;
  static constexpr double kStalled = 1e-2;

  double Noise() const {
    return Max(shared::MARGIN_NOISE * kEpsilon,
               shared::MARGIN_ROUNDING * form_.problem.eps);
  }

  // Gives P the size of G.
  double PerBend() const {
    return Quotient(form_.units.dual, form_.units.curvature * form_.units.primal);
  }

  static double LargestProduct(Array a, Array b) {
    double largest = 0;
    for (int i = 0; i < a.count; ++i) largest = Max(largest, Abs(a[i] * b[i]));
    return largest;
  }

  bool OutgrowsData(double expected) const {
    const double strict =
        shared::STRICTNESS_BY_BITS[form_.problem.task.is_single] * margin_;
    const double rounding =
        Max(shared::CERTIFICATE_ROUNDING * form_.problem.eps, shared::LEAST_VIOLATION) *
        expected;
    return violation_ * expected <= Max(strict, Min(rounding, shared::LENIENCE * margin_));
  }

  bool OutgrowsIterate(Array misses, Array iterate) const {
    if (violation_ <= shared::RESIDUE_BY_BITS[form_.problem.task.is_single]) return true;
    double worth = 0;
    for (int i = 0; i < misses.count; ++i) worth += Abs(misses[i] * iterate[i]);
    return worth <= shared::LENIENCE * margin_;
  }

  bool IsClearOfCurves(Array data, Array certificate, double squared_slide) const {
    const double slide = Sqrt(squared_slide);
    double squares = 0;
    for (int i = 0; i < data.count; ++i) {
      const double earned = data[i] * Min(shared::MOST_SLIDE * Abs(certificate[i]), slide);
      squares += earned * earned;
    }
    return shared::CURVE_SAFETY * Sqrt(squares) <= margin_;
  }

  template <class Test>
  static bool HoldsAtSomeLevel(Test test) {
    double level = shared::FIRST_LEVEL;
    for (int k = 0; k < shared::LEVELS; ++k, level *= shared::NEXT_LEVEL) {
      if (test(level)) return true;
    }
    return false;
  }

  // Also clears their misses and terms.
  void KeepLargeEntries(Array certificate, double level) const {
    for (int i = 0; i < large_.count; ++i) {
      const double entry = i < certificate.count ? certificate[i] : 0;
      large_[i] = Abs(entry) > level ? entry : 0;
      large_misses_[i] = terms_[i] = 0;
    }
  }

  bool MissesCancel() const {
    for (int i = 0; i < terms_.count; ++i) {
      if (terms_[i] > 0 && Abs(large_misses_[i]) > shared::CANCELLED * terms_[i])
        return false;
    }
    return true;
  }

  bool ColumnsCancel(Array y, double level) const {
    KeepLargeEntries(y, level);
    if (!(-Dot(form_.h, large_) > shared::KEPT_MARGIN * margin_)) return false;
    form_.G.AddTransposed(large_, large_misses_);
    Assign(large_, [&](int i) { return Abs(large_.Lanes(i)); });
    form_.G.AddTransposed(large_, terms_, kMagnitude);
    return MissesCancel();
  }

  // Sets Gx, and the part of it that leaves the cone. These two may be one array. Soft rows
  // are left out of the second, and their cost is returned.
  double Move(Array x, Array moved, Array violated) const {
    form_.G.Multiply(x, moved);
    for (int i = 0; i < form_.m; ++i) {
      if (form_.IsMasked(i)) moved[i] = -shared::NO_BOUND;
    }
    form_.Decompose(moved, violated, unused_);
    double cost = 0;
    for (int i = 0; form_.relaxation.has_limits && i < form_.m; ++i) {
      if (!form_.relaxation.IsSoft(i)) continue;
      cost += form_.relaxation.limits[i] * Abs(violated[i]);
      violated[i] = 0;
    }
    return cost;
  }

  double SquaredSlideOfRay(double unseen) const {
    double largest = 0;
    for (int i = form_.lifting.linear_rows; i < form_.m; ++i) {
      const double moved = form_.IsMasked(i) ? 0 : Abs(moved_[i]);
      largest = Max(largest, (Abs(violated_[i]) + unseen * moved) * moved);
    }
    return largest;
  }

  // Normalizes the ray first. y is the iterate's.
  bool IsRay(Array y) {
    SetMultiple(1 / Largest(ray.Part(0, form_.problem.n)), ray, ray);
    const double expected = Max(LargestProduct(form_.c, ray), 1.0);
    form_.MultiplyByP(ray, columns_);
    margin_ = -Dot(form_.c, ray) - Move(ray, moved_, violated_);
    violation_ = Max(Largest(violated_), PerBend() * Largest(columns_));
    // Under a huge penalty, a tiny violation could buy the whole margin.
    const double dearest = Max(Largest(form_.c), Largest(form_.relaxation.limits));
    const bool is_bought = violation_ * dearest > shared::LENIENCE * margin_;
    if (!(margin_ > Noise() * expected && !is_bought && OutgrowsData(expected) &&
          OutgrowsIterate(violated_, y) &&
          IsClearOfCurves(form_.c, ray, SquaredSlideOfRay(kEpsilon))))
      return false;
    return HoldsAtSomeLevel([&](double level) { return RowsOfRayCancel(level); });
  }

  bool RowsOfRayCancel(double level) const {
    KeepLargeEntries(ray, level);
    const double margin =
        -Dot(form_.c, large_) - Move(large_, large_misses_, large_misses_);
    form_.TermsOfRows(large_, terms_);
    if (!(margin > shared::KEPT_MARGIN * margin_ && MissesCancel())) return false;
    const double least = shared::LEAST_CURVED_TERMS * Sqrt(SquaredSlideOfRay(0));
    for (int i = form_.lifting.linear_rows; i < form_.m; ++i) {
      if (terms_[i] > 0 && terms_[i] < least) return false;
    }
    KeepLargeEntries(ray, level);
    form_.P.Multiply(large_, large_misses_);
    Assign(large_, [&](int j) { return Abs(large_.Lanes(j)); });
    form_.P.Multiply(large_, terms_, kMagnitude);
    return MissesCancel();
  }

  bool SharpensToARay(Array y) {
    for (int steps = 0; steps < kSharpenings && margin_ > 0; ++steps) {
      const double before = violation_ / margin_;
      face_.Find(moved_, Face::Of::kRay);
      algebra_.SetFace(face_);
      algebra_.Sharpen({PerBend(), columns_, violated_}, ray);
      if (IsRay(y)) return true;
      // A step onto a new face may pass the violation to other rows, at about its size.
      const bool is_on_one_face = steps > 0 && !face_.has_changed;
      if (is_on_one_face && Abs(violation_ / margin_ - before) < kStalled * before) break;
    }
    return false;
  }

  const StandardForm& form_;
  Face& face_;
  Algebra& algebra_;
  const Array columns_, moved_, violated_, large_, large_misses_, terms_, unused_;
  double margin_ = 0, violation_ = 0, sharpens_at_ = kNearlyARay;
};

}  // namespace
}  // namespace esoc
