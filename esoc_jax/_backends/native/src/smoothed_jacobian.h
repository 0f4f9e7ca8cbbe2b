// The smoothed projection's Jacobian times a tangent, as in smoothed/jacobian.py.
#pragma once

#include "smoothing.h"

namespace esoc {
namespace {

// For the dual, the tangent less the product.
template <bool kSloped, class Rows, class T = typename Rows::Real>
void DifferentiateSmoothed(Rows& rows) {
  using V = Vector<T>;
  constexpr int kTiles = Rows::kMaxTiles;
  enum { kDs = kUnscale };  // takes the place of a number that is not needed here
  enum { kScale, kRatio, kRadial, kForW };
  const Task& task = rows.task;
  const auto z = rows.input.z, w = rows.input.w;
  const auto tangent = rows.Read(task.tangent, 0);
  const auto with_slopes = [&](auto use) ESOC_LAMBDA {
    return WithSlopes<kSloped>(rows, [&](const auto&, const auto&... slopes)
                                         ESOC_LAMBDA { return use(slopes...); });
  };
  V tau[kTiles], for_z[kSmoothedNumbers][kTiles], for_w[kForW][kTiles];
  rows.ReadPerRow(task.smoothing, tau);
  rows.ReadPerRow(task.root.near, for_z[kNear]);
  rows.ReadPerRow(task.root.rest, for_z[kRest]);

  for (int i = 0; i < rows.tiles; ++i) {
    ScaledRow<T> scaled = ScaleRow<kSloped>(rows, i, tau[i]);
    V* const row = scaled.numbers;
    row[kNear] = for_z[kNear][i];
    row[kRest] = for_z[kRest][i];
    const auto terms = [row](V z, V dz, auto... slope) ESOC_LAMBDA {
      const Barrier<T> at(row, z, slope...);
      const V activity = at.Activity(), counted = Where(at.is_counted, dz);
      return Sums<T, 3>{at.a * at.QuickY(), at.a * at.a * activity,
                        at.a * activity * counted};
    };
    const Sums<T, 3> sums = with_slopes([&](const auto&... slopes) ESOC_LAMBDA {
      return rows.Fold(i, terms, z, tangent.z, slopes...);
    });
    const V scale = row[kSignedScale];
    const auto product = [=](V w, V dw)
                             ESOC_LAMBDA { return Sums<T, 1>{(w * scale) * dw}; };
    const V along = rows.Fold(i, product, w, tangent.w).of[0];

    const V s = row[kNear] + row[kRest], pull = sums.of[0], stiffness = 1 + sums.of[1];
    const V per_total = 1 / (s + pull) + 0 * row[kUnscale];  // NaN in a bad row
    const V k = s * per_total, theta = scaled.tau / s, relief = k * sums.of[2];
    const V rho_squared = scaled.r_squared * per_total * per_total;
    const V ds = (k * (along * per_total) + rho_squared * relief) /
                 (rho_squared * k * stiffness + theta * theta);
    const V lost = pull * per_total;  // 1 - k, with all its digits where it is small
    const V radial = ((lost - k * sums.of[1]) * ds + relief) * per_total;
    for_z[kSignedScale][i] = for_w[kScale][i] = scale;
    for_z[kMu][i] = row[kMu];
    for_z[kDs][i] = ds;
    for_w[kRatio][i] = task.negate ? lost : k;
    for_w[kRadial][i] = task.negate ? -radial : radial;
  }

  const auto of_z = [dual = task.negate](const V* row, V z, V dz,
                                         auto... slope) ESOC_LAMBDA {
    const Barrier<T> at(row, z, slope...);
    const V activity = at.Activity(), lift = activity * (at.a * row[kDs]);
    return dual ? activity * Where(at.is_counted, dz) - lift : at.Inactivity() * dz + lift;
  };
  const auto of_w = [](const V* row, V w, V dw) ESOC_LAMBDA {
    return row[kRatio] * dw + (w * row[kScale]) * row[kRadial];
  };
  rows.Write(task.negate ? task.dual : task.primal, [&](const auto& out) ESOC_LAMBDA {
    with_slopes([&](const auto&... slopes)
                    ESOC_LAMBDA { rows.Map(out.z, for_z, of_z, z, tangent.z, slopes...); });
    rows.Map(out.w, for_w, of_w, w, tangent.w);
  });
}

}  // namespace
}  // namespace esoc
