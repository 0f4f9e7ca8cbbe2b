// The projection of one tile, and its polar part.
#pragma once

#include "search.h"
#include "tile.h"

namespace esoc {
namespace {

constexpr int64_t kMaxColumnsTried = 5;

// `work` holds two staged points and the breakpoints.
template <class Layout, bool kSloped, class T = typename Layout::Real>
ESOC_INLINE void ProjectTile(const Tile<Layout>& tile, const Vector<T>* slopes,
                             Vector<T>* work) {
  using V = Vector<T>;
  const Task& task = tile.task;
  const int64_t nz = tile.nz, nw = tile.nw;
  const T sign = task.negate ? -1 : 1;
  V *const z = work, *const w = z + nz, *const b = w + nw;
  tile.Load(task.input, sign * kInfinity<T>, z);

  const Norm<T> norm = ScaledNorm<Layout>(w, nw);
  const V r = norm.value, signed_scale = sign * norm.scale;
  for (int64_t i = 0; i < nz; ++i) {
    b[i] = kSloped ? z[i] * signed_scale / slopes[i] : z[i] * signed_scale;
  }
  const Breakpoints<Layout, kSloped> breakpoints{b, slopes, nz};
  const Piece<T> piece = Layout::kRows > 1 && nz <= kMaxColumnsTried
                             ? TryEveryBreakpoint<T>(breakpoints, r)
                             : Hybrid<T>(breakpoints, r);

  // The root is c + rest. The polar part uses the two terms apart, to avoid
  // cancellation.
  const V one = Splat<T>(1), nan = Splat(kNan<T>);
  const V rest = ((r - piece.c) - piece.excess) / (1 + piece.weight);
  const Mask<T> valid = (piece.excess == piece.excess) & (r < kInfinity<T>);
  const Mask<T> between = valid & ~piece.inside & (rest > 0);
  const V zero_or_nan = valid ? V{} : nan;
  const V t = between ? Min(piece.c + rest, r) : V{};

  if (task.cut) {
    const V cut = between ? piece.c + rest / 4 : (piece.inside ? -one : V{});
    tile.StorePerRow(cut > 0 ? norm.scale : one, task.scale);
    tile.StorePerRow(cut + zero_or_nan, task.cut);
  }
  if (task.dual.z) {
    V *const y = task.primal.z ? b + nz : z, *const v = y + nz;
    for (int64_t i = 0; i < nz; ++i) {
      V gap = Max((piece.c - b[i]) + rest, V{});
      if (kSloped) gap *= slopes[i];
      const V negative_part = Max(zero_or_nan, -sign * z[i]);
      y[i] = between ? gap * norm.unscale : negative_part;
    }
    const V s = Min(piece.excess + piece.weight * rest, r);
    const V ratio = -sign * ((between ? s / r : (piece.inside ? V{} : one)) + zero_or_nan);
    for (int64_t i = 0; i < nw; ++i) v[i] = w[i] * ratio;
    tile.Store(y, task.dual);
  }
  if (task.primal.z) {
    const V floor = t + zero_or_nan;
    for (int64_t i = 0; i < nz; ++i) {
      const V bound = (kSloped ? floor * slopes[i] : floor) * norm.unscale;
      z[i] = z[i] > bound ? z[i] : bound;
    }
    const V ratio = (between ? t / r : (piece.inside ? one : V{})) + zero_or_nan;
    for (int64_t i = 0; i < nw; ++i) w[i] *= ratio;
    tile.Store(z, task.primal);
  }
}

}  // namespace
}  // namespace esoc
