// The Jacobian with scales times a tangent, as in elliptic/jacobian.py.
#pragma once

#include "elliptic.h"

namespace esoc {
namespace {

template <bool kSloped, class Rows, class T = typename Rows::Real>
void DifferentiateElliptic(Rows& rows) {
  using V = Vector<T>;
  using namespace elliptic;
  enum { kDs = kFirstFree, kRadial, kCount };
  constexpr int kTiles = Rows::kMaxTiles;
  constexpr T kTiny = sizeof(T) == 4 ? 0x1p-96 : 0x1p-722;  // times any slope, still normal
  const Task& task = rows.task;
  const auto tangent = rows.Read(task.tangent, 0);
  V numbers[kCount][kTiles], multipliers[kTiles], roots[kTiles];
  rows.ReadPerRow(task.elliptic_root.multiplier, multipliers);
  rows.ReadPerRow(task.elliptic_root.s, roots);
  for (int i = 0; i < rows.tiles; ++i) {
    const V scale = T(task.negate ? -1 : 1) * ScaleOfW(rows, i, rows.input.w).scale,
            s = roots[i];
    const V multiplier = multipliers[i], zero_or_nan = multiplier - multiplier;
    const V keeps = 1 / (1 + multiplier), loses = multiplier * keeps;
    const Sums<T, 3> of_w = rows.Fold(
        i,
        [=](V w, V dw, V d) ESOC_LAMBDA {
          const V inverse = 1 / (keeps + loses * (d * d)), lean = d * inverse;
          const Sums<T, 2> terms = EllipticNorm<T>::Terms(w * scale, d, inverse);
          return Sums<T, 3>{terms.of[0], terms.of[1],
                            (w * scale * lean) * (keeps * lean) * dw};
        },
        rows.input.w, tangent.w, rows.scales);
    const auto of_entry = [=](V z, V dz, auto... slope) ESOC_LAMBDA {
      const V a = (Splat<T>(1) * ... * slope);
      const Mask<T> is_active = a * s > z * scale;
      return Sums<T, 2>{Where(is_active, a * a), Where(is_active, a * dz)};
    };
    const Sums<T, 2> of_z = WithSlopes<kSloped>(
        rows,
        [&](const auto&... fields)
            ESOC_LAMBDA { return rows.Fold(i, of_entry, fields...); },
        tangent.z);
    const EllipticNorm<T> norm(keeps, loses, of_w.of[0], of_w.of[1]);
    const V weight = of_z.of[0], per_norm = norm.per_root, push = of_w.of[2] * per_norm;
    const V share = 1 / (norm.rise + weight * norm.fall), relief = of_z.of[1];
    const V ds = (push + norm.fall * relief) * share;
    const V growth = ((weight - multiplier) * push - relief) * share;
    numbers[kSignedScale][i] = scale;
    // In case 2 an entry of zero is held too, and in a bad row all are.
    numbers[kS][i] = (s < 0 ? Splat(kTiny) : s) + zero_or_nan;
    numbers[kKeeps][i] = (s < 0 ? V{} : keeps) + zero_or_nan;
    numbers[kLoses][i] = s < 0 ? Splat<T>(1) : loses;
    numbers[kDs][i] = (s > 0 ? ds : V{}) + zero_or_nan;
    numbers[kRadial][i] = s > 0 ? growth * per_norm : V{};
  }

  const auto of_z = [dual = task.negate](const V* row, V z, V dz,
                                         auto... slope) ESOC_LAMBDA {
    const V a = (Splat<T>(1) * ... * slope);
    const V dx = z * row[kSignedScale] >= a * row[kS] ? dz : a * row[kDs];
    return dual ? dz - dx : dx;
  };
  const auto of_w = [dual = task.negate](const V* row, V w, V dw, V d) ESOC_LAMBDA {
    const V lost = row[kLoses] * (d * d), inverse = 1 / (row[kKeeps] + lost);
    const V lean = d * inverse;
    const V radial = (w * row[kSignedScale] * lean) * (row[kKeeps] * lean) * row[kRadial];
    return dual ? lost * inverse * dw + radial : row[kKeeps] * inverse * dw - radial;
  };
  rows.Write(task.negate ? task.dual : task.primal, [&](const auto& out) ESOC_LAMBDA {
    WithSlopes<kSloped>(
        rows,
        [&](const auto&... fields)
            ESOC_LAMBDA { rows.Map(out.z, numbers, of_z, fields...); },
        tangent.z);
    rows.Map(out.w, numbers, of_w, rows.input.w, tangent.w, rows.scales);
  });
}

}  // namespace
}  // namespace esoc
