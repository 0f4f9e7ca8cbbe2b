// Whether rows are in the cone or its dual, as in membership.py.
#pragma once

#include "project.h"

namespace esoc {
namespace {

template <bool kSloped, class Rows, class T = typename Rows::Real>
void Contains(Rows& rows) {
  using V = Vector<T>;
  const T rtol = T(rows.task.rtol), atol = T(rows.task.atol);
  const V one = Splat<T>(1);
  Norm<T> norms[Rows::kMaxTiles];
  Mask<T> holds[Rows::kMaxTiles];
  NormsOfW(rows, norms);
  // For the dual, padding must be a member that adds nothing.
  const auto z = rows.task.negate ? rows.Read(rows.task.input, 0).z : rows.input.z;
  for (int i = 0; i < rows.tiles; ++i) {
    const V scale = norms[i].scale, slack = atol * scale;
    const V needed = norms[i].value * (1 - rtol) - slack;
    const auto fold = [&](auto term) ESOC_LAMBDA {
      if constexpr (kSloped) {
        return rows.Fold(
            i, [=](V x, V a) ESOC_LAMBDA { return term(x, CheckedSlope<T>(a)); }, z,
            rows.slopes);
      } else {
        return rows.Fold(i, [=](V x) ESOC_LAMBDA { return term(x, one); }, z);
      }
    };
    if (rows.task.negate) {
      const Sums<T, 2> sums = fold([=](V y, V a) ESOC_LAMBDA {
        return Sums<T, 2>{(y * scale + slack) * a, Where(~(y >= -atol), one)};
      });
      holds[i] = (sums.of[0] >= needed) & (sums.of[1] == 0);
    } else {
      holds[i] = fold([=](V x, V a) ESOC_LAMBDA {
                   return Largest<T>{
                       Where(~((x >= -atol) & ((x * scale + slack) / a >= needed)), one)};
                 }).value == 0;
    }
    holds[i] &= norms[i].value < kInfinity<T>;
  }
  rows.WriteFlags(holds, rows.task.value);
}

}  // namespace
}  // namespace esoc
