// Which search of search.h the rows get, and how their breakpoints reach it.
#pragma once

#include "long_row.h"
#include "search.h"
#include "tiles.h"

namespace esoc {
namespace {

// Calls use(z, others...), with the slopes as one more field if there are any.
template <bool kSloped, class Rows, class Use, class... Fields>
ESOC_INLINE auto WithSlopes(const Rows& rows, Use use, const Fields&... others) {
  if constexpr (kSloped) {
    return use(rows.input.z, others..., rows.slopes);
  } else {
    return use(rows.input.z, others...);
  }
}

// Folds term(z), or term(z, slope), along the rows of a tile.
template <bool kSloped, class Rows, class Term>
ESOC_INLINE auto FoldZ(const Rows& rows, int tile, Term term) {
  return WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
    return rows.Fold(tile, term, fields...);
  });
}

// The terms of the sums along a row: of b, or of b and its weight.
template <class T>
constexpr auto kBoundOf = [](auto... entry) ESOC_LAMBDA { return Bound<T>::Of(entry...); };
template <class T>
ESOC_INLINE auto TermsAt(Vector<T> c) {
  return [=](auto... entry) ESOC_LAMBDA { return Terms<T>(c, entry...); };
}

template <bool kSloped, class T>
void FindPieces(const LongRow<T>& row, const Norm<T>* norm, Piece<T>* piece) {
  using V = Vector<T>;
  const V r = norm->value, scale = row.task.negate ? -norm->scale : norm->scale;
  const auto sum = [&](auto term, auto inspect) {
    const auto of_entry = [=](V z, auto... slope) ESOC_LAMBDA {
      return term(((z * scale) / ... / CheckedSlope<T>(slope)), (slope * slope)...);
    };
    return WithSlopes<kSloped>(row, [&](const auto&... fields) ESOC_LAMBDA {
      return row.FoldInParts(inspect, of_entry, fields...);
    });
  };
  V ceiling = r;
  const Bound<T> bound = sum(kBoundOf<T>, [&](const Bound<T>* parts, int count) {
    ceiling = RootOfSmallest(parts, count, r);
  });
  const auto evaluate = [&](V c) ESOC_LAMBDA { return sum(TermsAt<T>(c), kIgnore); };
  *piece = Descend<T>(evaluate, r, bound, ceiling);
}

// The search of tiles whose p is a constant, or a little below one.
template <bool kSloped, class T>
struct FewColumns {
  using V = Vector<T>;
  static constexpr int G = kGroup<T>, kMaxWidth = kSloped ? 6 : kMaxColumnsSorted;
  // Wider rows are padded, so that few need be compiled.
  static constexpr int kMaxExact = 12;

  template <int kP, bool kPads>
  static ESOC_INLINE void Read(const typename Tiles<T>::Field& field, int tile, V factor,
                               V* to) {
    if (field.pitch) {
      Unroll<kP>([&](auto i) ESOC_LAMBDA {
        const bool is_padding = kPads && i + 4 > kP && i >= field.width;
        to[i] =
            is_padding ? Splat(kInfinity<T>) : Tiles<T>::Column(field, tile, i) * factor;
      });
      return;
    }
    if (kP == 1) to[0] = Tiles<T>::LoneColumn(field, tile) * factor;
    Unroll<kP == 1 ? 0 : (kP + G - 1) / G>([&](auto i) ESOC_LAMBDA {
      constexpr bool kMayPad = kPads && decltype(i)::value * G + 4 >= kP;
      const auto group =
          Tiles<T>::Group(field, tile, kMayPad && i * G >= field.width ? 0 : i * G);
      Unroll<G>([&](auto k) ESOC_LAMBDA {
        const bool is_padding = kMayPad && i * G + k >= field.width;
        to[i * G + k] = is_padding ? Splat(kInfinity<T>) : group.of[k] * factor;
      });
    });
  }

  template <int kP>
  static void AtWidth(const Tiles<T>& __restrict strip, const Norm<T>* __restrict norms,
                      Piece<T>* __restrict pieces) {
    for (int tile = 0, tiles = strip.tiles; tile < tiles; ++tile) {
      V b[kP + G];
      const Norm<T>& norm = norms[tile];
      const V scale = strip.task.negate ? -norm.scale : norm.scale;
      Read<kP, (kP > kMaxExact)>(strip.input.z, tile, scale, b);
      if constexpr (kSloped) {
        V a[kP + G];
        Read<kP, false>(strip.slopes, tile, Splat<T>(1), a);
        for (int i = 0; i < kP; ++i) {
          b[i] /= CheckedSlope<T>(a[i]);
          a[i] *= a[i];
        }
        pieces[tile] = TryEveryBreakpoint<T, kP>(b, a, norm.value);
      } else {
        pieces[tile] = SortAndWalk<T, kP>(b, norm.value);
      }
    }
  }

  template <int... kIndex>
  static auto ForWidth(int64_t p, std::integer_sequence<int, kIndex...>) {
    static constexpr decltype(&AtWidth<1>) kByWidth[] = {
        AtWidth<(kIndex < kMaxExact ? kIndex + 1 : kIndex / 4 * 4 + 4)>...};
    return kByWidth[p - 1];
  }
};

template <bool kSloped, class T>
void FindPieces(const Tiles<T>& strip, const Norm<T>* norms, Piece<T>* pieces) {
  using V = Vector<T>;
  using Few = FewColumns<kSloped, T>;
  const int64_t p = strip.task.p;
  if (p <= Few::kMaxWidth) {
    const auto widths = std::make_integer_sequence<int, Few::kMaxWidth>{};
    return Few::ForWidth(p, widths)(strip, norms, pieces);
  }
  V *const b = strip.columns(), *const weights = b + p + kGroup<T>;
  for (int tile = 0; tile < strip.tiles; ++tile) {
    const V scale = strip.task.negate ? -norms[tile].scale : norms[tile].scale;
    strip.Transpose(strip.input.z, tile, b, [=](V z) ESOC_LAMBDA { return z * scale; });
    if constexpr (kSloped) {
      strip.Transpose(strip.slopes, tile, weights,
                      [](V a) ESOC_LAMBDA { return CheckedSlope<T>(a); });
      for (int64_t i = 0; i < p; ++i) {
        b[i] /= weights[i];
        weights[i] *= weights[i];
      }
    }
    const auto sum = [=](auto term) ESOC_LAMBDA {
      return SumBlocks(p, [=](int64_t i) ESOC_LAMBDA {
        if constexpr (kSloped) {
          return term(b[i], weights[i]);
        } else {
          return term(b[i]);
        }
      });
    };
    const auto evaluate = [&](V c) ESOC_LAMBDA { return sum(TermsAt<T>(c)); };
    const V r = norms[tile].value;
    pieces[tile] = Descend<T>(evaluate, r, sum(kBoundOf<T>), r);
  }
}

}  // namespace
}  // namespace esoc
