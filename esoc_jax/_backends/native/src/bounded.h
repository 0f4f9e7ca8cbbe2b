// The projection with bounds on x and on the norm of u, as in bounded/projection.py.
#pragma once

#include "jumps.h"
#include "project.h"

namespace esoc {
namespace {

// Of a tile, scaled. `is_shared` leaves out the masks, which belong to single rows.
template <bool kSloped, class Rows, class T = typename Rows::Real>
Limits<T> LimitsOf(const Rows& rows, int tile, Vector<T> scale, bool is_shared) {
  using V = Vector<T>;
  const V mask = Splat(is_shared ? kNan<T> : kInfinity<T>);
  const auto of_entry = [=](V z, V lower, V upper, auto... a) ESOC_LAMBDA {
    const Mask<T> has_room = (upper >= lower) & (upper >= 0) & (lower < kInfinity<T>);
    const V most = has_room ? ((upper * scale) / ... / a) : Splat<T>(-1);
    const V jump = ((lower * scale) / ... / a);
    return Limits<T>{z == mask ? mask : most, z == mask ? mask : jump,
                     Where(z != mask, jump)};
  };
  return WithSlopes<kSloped>(
      rows,
      [&](const auto&... fields)
          ESOC_LAMBDA { return rows.Fold(tile, of_entry, fields...); },
      rows.lower, rows.upper);
}

template <bool kSloped, class Rows, class T = typename Rows::Real>
ESOC_INLINE Limits<T> LimitsFor(const Rows& rows, int tile, Vector<T> scale) {
  const Task& task = rows.task;
  if (task.lower.is_shared && task.upper.is_shared && (!kSloped || task.slopes.is_shared)) {
    const auto size = [](Vector<T> z) ESOC_LAMBDA { return Largest<T>{z}; };
    if (!Any((rows.Fold(tile, size, rows.input.z).value == kInfinity<T>) | (scale != 1))) {
      SharedLimits<T>& shared = rows.shared_limits;
      if (!shared.are_known) shared = {LimitsOf<kSloped>(rows, tile, scale, true), true};
      return shared.limits;
    }
  }
  return LimitsOf<kSloped>(rows, tile, scale, false);
}

// A function that gives the Stretch around a point.
template <bool kSloped, class T>
ESOC_INLINE auto Looker(const LongRow<T>& row, int, Vector<T> scale) {
  using V = Vector<T>;
  return [&row, scale](V c) ESOC_LAMBDA {
    const auto of_entry = [=](V z, V lower, auto... a) ESOC_LAMBDA {
      const V jump = Where(z < lower, lower * scale - z * scale);
      return Stretch<T>::Of(c, ((Max(z, lower) * scale) / ... / a), (jump * ... * a),
                            (a * a)...);
    };
    return WithSlopes<kSloped>(
        row,
        [&](const auto&... fields) ESOC_LAMBDA { return row.Fold(0, of_entry, fields...); },
        row.lower);
  };
}

template <bool kSloped, class T>
ESOC_INLINE auto Looker(const Tiles<T>& strip, int tile, Vector<T> scale) {
  using V = Vector<T>;
  const int64_t p = strip.task.p, room = p + kGroup<T>;
  V *const b = strip.columns(), *const jumps = b + room, *const weights = jumps + room;
  const auto scaled = [=](V v) ESOC_LAMBDA { return v * scale; };
  strip.Transpose(strip.input.z, tile, jumps, scaled);
  strip.Transpose(strip.lower, tile, b, scaled);
  if constexpr (kSloped) strip.Transpose(strip.slopes, tile, weights, kItself);
  for (int64_t i = 0; i < p; ++i) {
    const V z = jumps[i], lower = b[i];
    b[i] = Max(z, lower);
    jumps[i] = Where(z < lower, lower - z);
    if constexpr (kSloped) {
      b[i] /= weights[i];
      jumps[i] *= weights[i];
      weights[i] *= weights[i];
    }
  }
  return [=](V c) ESOC_LAMBDA {
    return SumBlocks(p, [=](int64_t i) ESOC_LAMBDA {
      return Stretch<T>::Of(c, b[i], jumps[i], kSloped ? weights[i] : Splat<T>(1));
    });
  };
}

template <bool kSloped, class Rows, class T = typename Rows::Real>
void ProjectBounded(Rows& rows) {
  using V = Vector<T>;
  using M = Mask<T>;
  constexpr int kTiles = Rows::kMaxTiles;
  const Task& task = rows.task;
  const Solution<Rows, kSloped> unbounded(rows);
  V max_norm[kTiles], bound[1 + kSloped][kTiles], ratio[1][kTiles];
  V signed_scale[kTiles], norm_of_u[kTiles];
  if (task.max_norm.is_shared) {
    T shared;
    std::memcpy(&shared, task.max_norm.data, sizeof shared);
    for (int i = 0; i < rows.tiles; ++i) max_norm[i] = Splat(shared);
  } else {
    rows.ReadPerRow(task.max_norm.data, max_norm);
  }

  for (int i = 0; i < rows.tiles; ++i) {
    const Norm<T>& norm = unbounded.norms[i];
    const Root<T> root(norm, unbounded.pieces[i]);
    const Limits<T> limits = LimitsFor<kSloped>(rows, i, norm.scale);
    const M inside = root.piece.inside;
    const M valid = (root.zero_or_nan == 0) & (limits.most >= 0) & (max_norm[i] >= 0);
    const V r = root.r, most = Min(limits.most, max_norm[i] * norm.scale);
    const V plain = inside ? r : root.t();
    const V low = Max(plain, Min(limits.first_jump, r)), high = Min(r, most);
    // No entry is on the cone.
    const M is_clear = inside | ((limits.first_jump >= r) & (limits.first_jump > 0));
    const M is_held = valid & ~is_clear & ~rows.IsPadding(i) & (limits.last_jump > low) &
                      ((low < high) | (r == 0));
    V t = Min(low, most);
    M is_level = is_clear | (root.between & (limits.first_jump < plain));
    if (Any(is_held)) {
      const auto look = Looker<kSloped>(rows, i, norm.scale);
      // The plain root is rounded, so the search starts a little below it.
      const V start = Max(plain * (1 - 8 * Number<T>::kEpsilon), Min(limits.first_jump, r));
      const Crossing<T> found =
          AcrossJumps<T>(look, r, start, Min(high, limits.last_jump), is_held);
      t = is_held ? found.t : t;
      is_level = is_held ? found.is_level : is_level;
    }
    const V zero_or_nan = Where(~valid, Splat(kNan<T>));
    const V lift = Where(~is_clear, t) + zero_or_nan;
    bound[kSloped][i] = norm.unscale;
    bound[0][i] = kSloped ? lift : lift * norm.unscale;
    ratio[0][i] = (t >= r ? Splat<T>(1) : t / r) + zero_or_nan;
    signed_scale[i] = (is_level & (t < most)) ? norm.scale : -norm.scale;
    norm_of_u[i] = ((is_level & (t >= r) & (most > 0)) ? Splat<T>(-1) : t) + zero_or_nan;
  }

  const auto clip = [](const V* row, V z, V lower, V upper, auto... a) ESOC_LAMBDA {
    const V x = Max(kSloped ? (row[0] * ... * a) * row[kSloped] : row[0], z);
    return z == kInfinity<T> ? x : Min(Max(x, lower), upper);
  };
  rows.Write(task.primal, [&](const auto& out) ESOC_LAMBDA {
    WithSlopes<kSloped>(
        rows,
        [&](const auto&... fields) ESOC_LAMBDA { rows.Map(out.z, bound, clip, fields...); },
        rows.lower, rows.upper);
    ScaleW(rows, out.w, ratio);
  });
  if (!task.bounded_root.t) return;
  rows.WritePerRow(signed_scale, task.bounded_root.signed_scale, kPlain<T>);
  rows.WritePerRow(norm_of_u, task.bounded_root.t, kPlain<T>);
}

}  // namespace
}  // namespace esoc
