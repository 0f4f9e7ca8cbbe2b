// The bounded projection's Jacobian in the point times a tangent, as in
// bounded/jacobian.py.
#pragma once

#include "bounded.h"

namespace esoc {
namespace {

template <bool kSloped, class Rows, class T = typename Rows::Real>
void DifferentiateBounded(Rows& rows) {
  using V = Vector<T>;
  using M = Mask<T>;
  constexpr int kTiles = Rows::kMaxTiles;
  enum { kScale, kT, kDt };
  enum { kRatio = 1, kRadial };
  V for_z[3][kTiles], for_w[3][kTiles];
  const auto tangent = rows.Read(rows.task.tangent, 0);
  rows.ReadPerRow(rows.task.bounded_root.signed_scale, for_z[kScale]);
  rows.ReadPerRow(rows.task.bounded_root.t, for_z[kT]);

  for (int i = 0; i < rows.tiles; ++i) {
    const V t = for_z[kT][i], zero_or_nan = t - t;
    const M is_curved = t > 0, is_level = is_curved & (for_z[kScale][i] > 0);
    const V scale = Max(for_z[kScale][i], -for_z[kScale][i]);
    const auto pulls = [=](V z, V dz, V lower, auto... a) ESOC_LAMBDA {
      const M on_cone = ((Max(z, lower) * scale) / ... / a) < t;
      return Sums<T, 2>{Where(on_cone, (dz * ... * a)),
                        Where(on_cone, (Splat<T>(1) * ... * (a * a)))};
    };
    const Sums<T, 2> of_z = WithSlopes<kSloped>(
        rows,
        [&](const auto&... fields) ESOC_LAMBDA { return rows.Fold(i, pulls, fields...); },
        tangent.z, rows.lower);
    const auto radial = [=](V w, V dw) ESOC_LAMBDA {
      return Sums<T, 2>{(w * scale) * (w * scale), (w * scale) * dw};
    };
    const Sums<T, 2> of_w = rows.Fold(i, radial, rows.input.w, tangent.w);
    const V per_r = 1 / Sqrt<T>(of_w.of[0]), dr = of_w.of[1] * per_r;
    const V dt = Where(is_level, (dr + of_z.of[0]) / (1 + of_z.of[1]));
    const V ratio = (is_curved ? t * per_r : Where(t < 0, Splat<T>(1))) + zero_or_nan;
    for_z[kScale][i] = for_w[kScale][i] = scale;
    for_z[kDt][i] = dt + zero_or_nan;
    for_w[kRatio][i] = ratio;
    for_w[kRadial][i] = Where(is_curved, (dt - ratio * dr) * per_r);
  }

  // A NaN t counts every entry as on the cone, and so gives it a NaN.
  const auto of_x = [](const V* row, V z, V dz, V lower, V upper, auto... a) ESOC_LAMBDA {
    const V b = ((Max(z, lower) * row[kScale]) / ... / a);
    const M is_off_cone = (b >= row[kT]) & ((b > 0) | (row[kT] < 0));
    const M is_free = ((z > lower) & (z < upper)) | (z == kInfinity<T>);
    return is_off_cone ? Where(is_free, dz) : (row[kDt] * ... * a);
  };
  const auto of_u = [](const V* row, V w, V dw) ESOC_LAMBDA {
    return row[kRatio] * dw + (w * row[kScale]) * row[kRadial];
  };
  rows.Write(rows.task.primal, [&](const auto& out) ESOC_LAMBDA {
    WithSlopes<kSloped>(
        rows,
        [&](const auto&... fields) ESOC_LAMBDA { rows.Map(out.z, for_z, of_x, fields...); },
        tangent.z, rows.lower, rows.upper);
    rows.Map(out.w, for_w, of_u, rows.input.w, tangent.w);
  });
}

}  // namespace
}  // namespace esoc
