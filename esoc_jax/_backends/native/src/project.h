// The projection, its polar part and the distance, over a strip or a long row.
#pragma once

#include "find_pieces.h"

namespace esoc {
namespace {

// What the entries of y share. The root of g is c + rest, once z is scaled.
namespace for_y {
enum { kC, kRest, kSignedScale, kUnscale, kCount };
}

// The root of g, t = c + rest. The polar part uses the terms apart, to avoid cancellation.
template <class T>
struct Root {
  using V = Vector<T>;
  V r, rest, zero_or_nan;
  Mask<T> between;
  const Piece<T>& piece;

  ESOC_INLINE Root(const Norm<T>& norm, const Piece<T>& piece)
      : r(norm.value), piece(piece) {
    const Mask<T> valid = (piece.excess == piece.excess) & (r < kInfinity<T>);
    rest = Rest(r, piece);
    between = valid & ~piece.inside & (rest > 0);
    zero_or_nan = Where(~valid, Splat(kNan<T>));
  }

  // A rounding past a steep breakpoint would lift its entry far.
  static ESOC_INLINE V Rest(V r, const Piece<T>& piece) {
    return Min(((r - piece.c) - piece.excess) / (1 + piece.weight), piece.end - piece.c);
  }

  ESOC_INLINE V ByCase(V if_between, V if_inside, V in_case_2) const {
    return (between ? if_between : (piece.inside ? if_inside : in_case_2)) + zero_or_nan;
  }
  ESOC_INLINE V t() const { return Where(between, Min(piece.c + rest, r)) + zero_or_nan; }
  ESOC_INLINE V NormOfV() const { return Min(piece.excess + piece.weight * rest, r); }

  // What EntryOfY needs. Outside case 3 they make it give the negative part of z.
  ESOC_INLINE void NumbersForY(const Norm<T>& norm, T sign, V* to, int step) const {
    const V one = Splat<T>(1);
    to[for_y::kC * step] = Where(between, piece.c);
    to[for_y::kRest * step] = Where(between, rest) + zero_or_nan;
    to[for_y::kSignedScale * step] = sign * (between ? norm.scale : one);
    to[for_y::kUnscale * step] = between ? norm.unscale : one;
  }
};

template <class V>
ESOC_INLINE V EntryOfY(const V* row, V z) {
  using namespace for_y;
  return Max((row[kC] - z * row[kSignedScale]) + row[kRest], V{}) * row[kUnscale];
}
template <class V>
ESOC_INLINE V EntryOfY(const V* row, V z, V slope) {
  using namespace for_y;
  const V a = row[kRest] > 0 ? slope : V{} + 1;
  return Max((row[kC] - z * row[kSignedScale] / a) + row[kRest], V{}) * a * row[kUnscale];
}

template <class Rows, class Field, class V>
void ScaleW(const Rows& rows, const Field& out, V (&ratio)[1][Rows::kMaxTiles]) {
  rows.Map(
      out, ratio, [](const V* numbers, V w) ESOC_LAMBDA { return w * numbers[0]; },
      rows.input.w);
}

template <class Rows, bool kSloped, class T = typename Rows::Real>
struct Solution {
  using V = Vector<T>;
  static constexpr int kTiles = Rows::kMaxTiles;
  Rows& rows;
  const T sign;
  Norm<T> norms[kTiles];
  union {  // which keeps them from being initialized
    Piece<T> pieces[kTiles];
  };

  explicit Solution(Rows& rows) : rows(rows), sign(rows.task.negate ? -1 : 1) {
    NormsOfW(rows, norms);
    FindPieces<kSloped>(rows, norms, pieces);
  }

  void WritePrimal() const {
    V bound[1 + kSloped][kTiles], ratio[1][kTiles];
    for (int i = 0, tiles = rows.tiles; i < tiles; ++i) {
      // Root::t in fewer steps. A NaN passes through, and an infinite r makes one.
      const Piece<T>& piece = pieces[i];
      const V r = norms[i].value, zero_or_nan = r - r;
      const V t = Min(Max(piece.c + Root<T>::Rest(r, piece), V{}), r) + zero_or_nan;
      const Mask<T> is_kept = piece.inside & (piece.excess >= zero_or_nan);
      const V lifted = Where(~is_kept, t);
      bound[kSloped][i] = norms[i].unscale;
      bound[0][i] = kSloped ? lifted : lifted * norms[i].unscale;
      ratio[0][i] = is_kept ? Splat<T>(1) : t / Max(r, Splat(Number<T>::kSmallest));
    }
    rows.Write(rows.task.primal, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
        rows.Map(
            out.z, bound,
            [](const V* numbers, V z, auto... a) ESOC_LAMBDA {
              return Max(kSloped ? (numbers[0] * ... * a) * numbers[kSloped] : numbers[0],
                         z);
            },
            fields...);
      });
      ScaleW(rows, out.w, ratio);
    });
  }

  void WriteDual() const {
    V numbers[for_y::kCount][kTiles], ratio[1][kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const Root<T> root(norms[i], pieces[i]);
      root.NumbersForY(norms[i], sign, &numbers[0][0] + i, kTiles);
      ratio[0][i] = -sign * root.ByCase(root.NormOfV() / root.r, V{}, Splat<T>(1));
    }
    rows.Write(rows.task.dual, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
        rows.Map(
            out.z, numbers,
            [](const V* numbers, auto... entry)
                ESOC_LAMBDA { return EntryOfY(numbers, entry...); },
            fields...);
      });
      ScaleW(rows, out.w, ratio);
    });
  }

  void WriteActiveSet() const {
    V scale[kTiles], cut[kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const Root<T> root(norms[i], pieces[i]);
      // No breakpoint lies between c and the root. A quarter of the way there, the cut is
      // above zero, and rounding cannot lift it to a breakpoint that ties with the root.
      cut[i] = root.ByCase(pieces[i].c + root.rest / 4, Splat<T>(-1), V{});
      scale[i] = cut[i] > 0 ? norms[i].scale : Splat<T>(1);
    }
    rows.WritePerRow(scale, rows.task.active_set.scale, kPlain<T>);
    rows.WritePerRow(cut, rows.task.active_set.cut, kPlain<T>);
  }

  // The distance is the norm of (y, v). Its gradient is (-y, -v) over that norm.
  void WriteDistance() const {
    V of_tile[kTiles][for_y::kCount], distance[kTiles];
    Norm<T> lengths[kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const Root<T> root(norms[i], pieces[i]);
      root.NumbersForY(norms[i], sign, of_tile[i], 1);
      distance[i] = root.ByCase(root.NormOfV(), V{}, root.r) * norms[i].unscale;
    }
    for (int i = 0; i < rows.tiles; ++i) {
      lengths[i] = WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
        const auto y = [row = of_tile[i]](auto... entry)
                           ESOC_LAMBDA { return EntryOfY(row, entry...); };
        return ScaledNorm<T>(rows, i, distance[i], pieces[i].inside, y, fields...);
      });
      distance[i] = lengths[i].value * lengths[i].unscale;
    }
    rows.WritePerRow(distance, rows.task.value, rows.task.storage);
    if (rows.task.gradient.z) WriteGradient(of_tile, lengths);
  }

  void WriteGradient(const V (*of_tile)[for_y::kCount], const Norm<T>* lengths) const {
    enum { kRatio = 0, kScale = for_y::kCount, kFactor, kCount };
    enum { kScaleOfV = 1, kFactorOfV };
    V for_z[kCount][kTiles], for_w[3][kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      for (int k = 0; k < for_y::kCount; ++k) for_z[k][i] = of_tile[i][k];
      // At a distance of zero or infinity, the gradient is zero.
      const V factor = Where(lengths[i].value != 0, 1 / lengths[i].value);
      const Root<T> root(norms[i], pieces[i]);
      for_w[kRatio][i] = root.ByCase(root.NormOfV() / root.r, V{}, Splat<T>(1));
      for_z[kScale][i] = for_w[kScaleOfV][i] = lengths[i].scale;
      for_z[kFactor][i] = -factor;
      for_w[kFactorOfV][i] = factor;
    }
    const auto of_z = [](const V* row, auto... entry) ESOC_LAMBDA {
      return Where(row[kFactor] != 0, EntryOfY(row, entry...) * row[kScale] * row[kFactor]);
    };
    const auto of_w = [](const V* row, V w) ESOC_LAMBDA {
      return w * row[kRatio] * row[kScaleOfV] * row[kFactorOfV];
    };
    rows.Write(rows.task.gradient, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
        rows.Map(out.z, for_z, of_z, fields...);
      });
      rows.Map(out.w, for_w, of_w, rows.input.w);
    });
  }
};

template <bool kSloped, class Rows>
void Project(Rows& rows) {
  const Solution<Rows, kSloped> solution(rows);
  if (rows.task.primal.z) solution.WritePrimal();
  if (rows.task.dual.z) solution.WriteDual();
  if (rows.task.active_set.cut) solution.WriteActiveSet();
  if (rows.task.value) solution.WriteDistance();
}

}  // namespace
}  // namespace esoc
