// What rows are reduced to, and norms that are accurate at any length and scale.
//
// A total has a default value that adds nothing, an operator+, and Moved, which moves its
// lanes. strip.h and long_row.h each know how to fold a row into one.
#pragma once

#include "_base/src/simd.h"

namespace esoc {
namespace {

template <class T, int kCount>
struct Sums {
  Vector<T> of[kCount]{};

  ESOC_INLINE Sums operator+(Sums other) const {
    Unroll<kCount>([&](auto i) ESOC_LAMBDA { other.of[i] += of[i]; });
    return other;
  }
  template <class Move>
  ESOC_INLINE Sums Moved(Move move) const {
    Sums moved;
    Unroll<kCount>([&](auto i) ESOC_LAMBDA { moved.of[i] = move(of[i]); });
    return moved;
  }
};

// Of numbers that are not negative.
template <class T>
struct Largest {
  Vector<T> value{};

  ESOC_INLINE Largest operator+(Largest other) const { return {Max(value, other.value)}; }
  template <class Move>
  ESOC_INLINE Largest Moved(Move move) const {
    return {move(value)};
  }
};

// What bounds say of the norm t of u, before z has its say.
template <class T>
struct Limits {
  Vector<T> most =
      Splat(kInfinity<T>);  // the least upper / a; negative if the set is empty
  Vector<T> first_jump = Splat(kInfinity<T>);  // the least lower / a
  Vector<T> last_jump{};                       // the largest lower / a, or 0

  ESOC_INLINE Limits operator+(Limits other) const {
    return {Min(most, other.most), Min(first_jump, other.first_jump),
            Max(last_jump, other.last_jump)};
  }
  template <class Move>
  ESOC_INLINE Limits Moved(Move move) const {
    return {move(most), move(first_jump), move(last_jump)};
  }
};

// Those of bounds that all rows share, which a thread works out once.
template <class T>
struct SharedLimits {
  Limits<T> limits;
  bool are_known = false;
};

// Adds up the lanes of a total, and leaves the result in each.
template <class T, class Total>
ESOC_INLINE Total AcrossLanes(Total total) {
  Unroll<__builtin_ctz(kLanes<T>)>([&](auto step) ESOC_LAMBDA {
    total = total + total.Moved([](Vector<T> v) ESOC_LAMBDA {
      return Shuffle<Swap<(1 << decltype(step)::value)>, T>(v, v);
    });
  });
  return total;
}

// A long sum adds blocks of terms, and then parts of blocks, so that its error stays small.
constexpr int kSumBlock = 32, kSumPart = 256;

// Adds term(i) over [begin, end), where that is at most kSumBlock terms.
template <class Term>
ESOC_INLINE auto SumBlock(int64_t i, int64_t end, const Term& term) {
  decltype(term(i)) total;
  for (; i + 4 <= end; i += 4)
    total = total + ((term(i) + term(i + 1)) + (term(i + 2) + term(i + 3)));
  for (; i < end; ++i) total = total + term(i);
  return total;
}

// Calls use(fields...). If they are very narrow, it is compiled for their width.
constexpr int kMaxUnrolled = 3;
template <class Rows, class Use, class Field, class... Fields>
ESOC_INLINE void AtKnownWidth(Use use, const Field& first, const Fields&... rest) {
  const auto at = [&](int64_t width) ESOC_LAMBDA {
    const auto known = [=](Field field) ESOC_LAMBDA { return field.width = width, field; };
    use(known(first), known(rest)...);
  };
  if constexpr (Rows::kMaxTiles > 1) {
    if (first.width == 1) return at(1);
    if (first.width == 2) return at(2);
    if (first.width == kMaxUnrolled) return at(kMaxUnrolled);
  }
  at(first.width);
}

// For up to a few thousand terms.
template <class Term>
ESOC_INLINE auto SumBlocks(int64_t count, const Term& term) {
  decltype(term(count)) total, part;
  if (__builtin_constant_p(count) && count > 0 && count <= kMaxUnrolled) {
    part = term(0);
    if (count > 1) part = part + term(1);
    return count > 2 ? part + term(2) : part;
  }
  for (int64_t i = 0; i < count; i += kSumBlock) {
    if (i > 0 && i % kSumPart == 0) {
      total = total + part;
      part = {};
    }
    part = part + SumBlock(i, Min(i + kSumBlock, count), term);
  }
  return count > kSumPart ? total + part : part;
}

// The norm is value * unscale, and scale is a power of two.
template <class T>
struct Norm {
  Vector<T> value;
  Vector<T> scale;
  Vector<T> unscale;
};

// A moderate power of two that brings `largest` near 1, in the chosen lanes.
template <class T>
ESOC_INLINE Norm<T> PowerOfTwoScale(Vector<T> largest, Mask<T> chosen) {
  using N = Number<T>;
  const Mask<T> bound = Mask<T>{} + N::kMaxScaleExponent;
  Mask<T> exponent = ((Mask<T>)largest >> N::kMantissaBits) - N::kBias;
  exponent = Min(Max(exponent, -bound), bound) & chosen;
  return {largest, (Vector<T>)((N::kBias - exponent) << N::kMantissaBits),
          (Vector<T>)((N::kBias + exponent) << N::kMantissaBits)};
}

// These two are of entry(fields...) along each row.
template <class T, class Rows, class Entry, class... Fields>
ESOC_INLINE Vector<T> LargestSize(const Rows& rows, int tile, Entry entry,
                                  const Fields&... fields) {
  const auto size = [=](auto... each) ESOC_LAMBDA {
    const Vector<T> v = entry(each...);
    return Largest<T>{Max(v, -v)};
  };
  return rows.Fold(tile, size, fields...).value;
}

template <class T, class Rows, class Entry, class... Fields>
ESOC_INLINE Vector<T> SumOfSquares(const Rows& rows, int tile, Entry entry,
                                   const Fields&... fields) {
  const auto square = [=](auto... each) ESOC_LAMBDA {
    const Vector<T> v = entry(each...);
    return Sums<T, 1>{v * v};
  };
  return rows.Fold(tile, square, fields...).of[0];
}

template <class T, class Rows, class Entry, class... Fields>
Norm<T> RescaledNorm(const Rows& rows, int tile, Mask<T> extreme, Vector<T> extra,
                     Entry entry, const Fields&... fields) {
  const Vector<T> largest = Max(LargestSize<T>(rows, tile, entry, fields...), extra);
  Norm<T> norm = PowerOfTwoScale<T>(largest, extreme);
  const auto scaled = [=](auto... each) ESOC_LAMBDA { return entry(each...) * norm.scale; };
  extra *= norm.scale;
  norm.value = Sqrt<T>(SumOfSquares<T>(rows, tile, scaled, fields...) + extra * extra);
  return norm;
}

template <class T>
ESOC_INLINE Mask<T> IsExtreme(Vector<T> squares) {
  return (squares < T(0x1p-40)) | (squares > T(0x1p40));
}

// Of entry(fields...) along each row, and of one extra number that is not negative. Only
// extreme rows are scaled, and not those that are known to be zero.
template <class T, class Rows, class Entry, class... Fields>
ESOC_INLINE Norm<T> ScaledNorm(const Rows& rows, int tile, Vector<T> extra, Mask<T> is_zero,
                               Entry entry, const Fields&... fields) {
  const Vector<T> squares = SumOfSquares<T>(rows, tile, entry, fields...) + extra * extra;
  const Mask<T> extreme = IsExtreme<T>(squares) & ~is_zero;
  if (__builtin_expect(Any(extreme), 0)) {
    return RescaledNorm<T>(rows, tile, extreme, extra, entry, fields...);
  }
  return {Sqrt<T>(squares), Splat<T>(1), Splat<T>(1)};
}

template <class Rows, class T = typename Rows::Real>
void NormsOfW(const Rows& rows, Norm<T>* norms) {
  const int tiles = rows.tiles;
  Mask<T> extreme[Rows::kMaxTiles], any{};
  const auto unscaled = [&](const auto w) ESOC_LAMBDA {
    for (int i = 0; i < tiles; ++i) {
      const Vector<T> squares = SumOfSquares<T>(rows, i, kItself, w);
      norms[i] = {Sqrt<T>(squares), Splat<T>(1), Splat<T>(1)};
      any |= extreme[i] = IsExtreme<T>(squares);
    }
  };
  AtKnownWidth<Rows>(unscaled, rows.input.w);
  if (!Any(any)) return;
  for (int i = 0; i < tiles; ++i) {
    const Mask<T> chosen = extreme[i] & ~rows.IsPadding(i);
    if (Any(chosen))
      norms[i] = RescaledNorm<T>(rows, i, chosen, Vector<T>{}, kItself, rows.input.w);
  }
}

// A slope outside the supported range becomes NaN, and so does its row.
template <class T>
ESOC_INLINE Vector<T> CheckedSlope(Vector<T> a) {
  constexpr T kMax = Number<T>::kMaxSlope;
  return ((a >= 1 / kMax) & (a <= kMax)) ? a : Splat(kNan<T>);
}

}  // namespace
}  // namespace esoc
