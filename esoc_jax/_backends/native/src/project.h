// The projection, its polar part and the distance, over a strip or a long row.
#pragma once

#include "find_pieces.h"

namespace esoc {
namespace {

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
    rest = ((r - piece.c) - piece.excess) / (1 + piece.weight);
    between = valid & ~piece.inside & (rest > 0);
    zero_or_nan = Where(~valid, Splat(kNan<T>));
  }

  ESOC_INLINE V ByCase(V if_between, V if_inside, V in_case_2) const {
    return (between ? if_between : (piece.inside ? if_inside : in_case_2)) + zero_or_nan;
  }
  ESOC_INLINE V t() const { return Where(between, Min(piece.c + rest, r)) + zero_or_nan; }
  ESOC_INLINE V NormOfV() const { return Min(piece.excess + piece.weight * rest, r); }

  // What EntryOfY needs. Outside case 3 they make it give the negative part of z.
  ESOC_INLINE void NumbersForY(const Norm<T>& norm, T sign, V* to, int step) const {
    const V one = Splat<T>(1);
    to[0] = Where(between, piece.c);
    to[step] = Where(between, rest) + zero_or_nan;
    to[2 * step] = sign * (between ? norm.scale : one);
    to[3 * step] = between ? norm.unscale : one;
  }
};

template <class V>
ESOC_INLINE V EntryOfY(const V* numbers, V z) {
  return Max((numbers[0] - z * numbers[2]) + numbers[1], V{}) * numbers[3];
}
template <class V>
ESOC_INLINE V EntryOfY(const V* numbers, V z, V slope) {
  const V a = numbers[1] > 0 ? slope : V{} + 1;
  return Max((numbers[0] - z * numbers[2] / a) + numbers[1], V{}) * a * numbers[3];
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
  Piece<T> pieces[kTiles];

  explicit Solution(Rows& rows) : rows(rows), sign(rows.task.negate ? -1 : 1) {
    NormsOfW(rows, norms);
    FindPieces<kSloped>(rows, norms, pieces);
  }

  void WritePrimal() const {
    V bound[1 + kSloped][kTiles], ratio[1][kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const Root<T> root(norms[i], pieces[i]);
      bound[kSloped][i] = norms[i].unscale;
      bound[0][i] = kSloped ? root.t() : root.t() * norms[i].unscale;
      ratio[0][i] = root.ByCase(root.t() / root.r, Splat<T>(1), V{});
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
    V for_y[4][kTiles], ratio[1][kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const Root<T> root(norms[i], pieces[i]);
      root.NumbersForY(norms[i], sign, &for_y[0][0] + i, kTiles);
      ratio[0][i] = -sign * root.ByCase(root.NormOfV() / root.r, V{}, Splat<T>(1));
    }
    rows.Write(rows.task.dual, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
        rows.Map(
            out.z, for_y,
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
      cut[i] = root.ByCase(pieces[i].c + root.rest / 4, Splat<T>(-1), V{});
      scale[i] = cut[i] > 0 ? norms[i].scale : Splat<T>(1);
    }
    rows.WritePerRow(scale, rows.task.scale, kPlain<T>);
    rows.WritePerRow(cut, rows.task.cut, kPlain<T>);
  }

  void WriteDistance() const {
    V for_y[kTiles][4], distance[kTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const Root<T> root(norms[i], pieces[i]);
      root.NumbersForY(norms[i], sign, for_y[i], 1);
      distance[i] = root.ByCase(root.NormOfV(), V{}, root.r) * norms[i].unscale;
    }
    for (int i = 0; i < rows.tiles; ++i) {
      const Norm<T> norm =
          WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
            const auto y = [numbers = for_y[i]](auto... entry)
                               ESOC_LAMBDA { return EntryOfY(numbers, entry...); };
            return ScaledNorm<T>(rows, i, distance[i], pieces[i].inside, y, fields...);
          });
      distance[i] = norm.value * norm.unscale;
    }
    rows.WritePerRow(distance, rows.task.value, rows.task.storage);
  }
};

template <bool kSloped, class Rows>
void Project(Rows& rows) {
  const Solution<Rows, kSloped> solution(rows);
  if (rows.task.primal.z) solution.WritePrimal();
  if (rows.task.dual.z) solution.WriteDual();
  if (rows.task.cut) solution.WriteActiveSet();
  if (rows.task.value) solution.WriteDistance();
}

}  // namespace
}  // namespace esoc
