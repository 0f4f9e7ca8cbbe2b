// The exact projection with scales, step for step as in elliptic/projection.py.
#pragma once

#include "project.h"

namespace esoc {
namespace {

// What the entries of a row share. 1 / (1 + multiplier) is kKeeps, and the rest of 1
// kLoses.
namespace elliptic {
enum { kSignedScale, kS, kKeeps, kLoses, kFirstFree };
}

// The sums over w that give s = |d u| and its changes, as Norm in elliptic/projection.py.
template <class T>
struct EllipticNorm {
  using V = Vector<T>;
  V s, fall, rise;
  V per_root;  // keeps / s

  // w is scaled. The terms hold the factor 1 + multiplier, which keeps them in range.
  static ESOC_INLINE Sums<T, 2> Terms(V w, V d, V inverse) {
    const V part = d * w * inverse, term = part * part * inverse;
    return {term, term * (d * d)};
  }
  ESOC_INLINE EllipticNorm(V keeps, V loses, V plain, V steep) {
    const V root = Sqrt<T>(keeps * plain + loses * steep);
    per_root = 1 / root;
    const V share = keeps * per_root * per_root;
    s = keeps * root;
    fall = share * steep;
    rise = share * plain;
  }
};

// The same scale as a smoothed row's, which is that of plain JAX too.
template <class Rows, class T = typename Rows::Real>
ESOC_INLINE Norm<T> ScaleOfW(const Rows& rows, int tile) {
  return PowerOfTwoScale<T>(LargestSize<T>(rows, tile, kItself, rows.input.w), ~Mask<T>{});
}

template <class Rows, bool kSloped, class T = typename Rows::Real>
class Elliptic {
 public:
  using V = Vector<T>;
  using M = Mask<T>;

  explicit Elliptic(Rows& rows) : rows_(rows), sign_(rows.task.negate ? -1 : 1) {
    int open = 0;
    for (int i = 0; i < rows.tiles; ++i) open += Begin(i);
    // The tiles take turns, and so hide each other's divisions.
    for (int step = 0; open > 0 && step <= kNewtonSteps + 8 * int{sizeof(T)}; ++step) {
      for (int i = 0; i < rows.tiles; ++i) {
        if (searches_[i].is_open) open -= !Advance(i, step < kNewtonSteps);
      }
    }
  }

  void Write() {
    using namespace elliptic;
    enum { kUnscale = kFirstFree, kCount };
    V numbers[kCount][kTiles], multipliers[kTiles], roots[kTiles];
    for (int i = 0; i < rows_.tiles; ++i) {
      const Search& search = searches_[i];
      const M is_apex = search.s < 0;
      const V multiplier = multipliers[i] = search.low + search.zero_or_nan;
      const V keeps = 1 / (1 + multiplier), one = Splat<T>(1);
      roots[i] = search.s;
      numbers[kS][i] = Max(search.s, V{}) + search.zero_or_nan;
      numbers[kKeeps][i] = is_apex ? search.zero_or_nan : keeps;
      numbers[kLoses][i] = is_apex ? one : multiplier * keeps;
      numbers[kSignedScale][i] = sign_ * (is_apex ? one : search.scale);
      numbers[kUnscale][i] = is_apex ? one : search.unscale;
    }
    WritePart(
        rows_.task.primal, numbers,
        [](const V* row, V z, auto... a)
            ESOC_LAMBDA { return Max((row[kS] * ... * a) * row[kUnscale], z); },
        [](const V* row, V w, V d) ESOC_LAMBDA {
          return w * (row[kKeeps] / (row[kKeeps] + row[kLoses] * (d * d)));
        });
    WritePart(
        rows_.task.dual, numbers,
        [](const V* row, V z, auto... a) ESOC_LAMBDA {
          return Max((row[kS] * ... * a) - z * row[kSignedScale], V{}) * row[kUnscale];
        },
        [sign = sign_](const V* row, V w, V d) ESOC_LAMBDA {
          const V lost = row[kLoses] * (d * d);
          return w * (-sign * lost / (row[kKeeps] + lost));
        });
    if (!rows_.task.elliptic_root.s) return;
    rows_.WritePerRow(multipliers, rows_.task.elliptic_root.multiplier, kPlain<T>);
    rows_.WritePerRow(roots, rows_.task.elliptic_root.s, kPlain<T>);
  }

 private:
  static constexpr int kTiles = Rows::kMaxTiles;
  static constexpr T kNoise = 6 * Number<T>::kEpsilon, kLeastSlope = 0.125;
  static constexpr T kMostMultiplier = sizeof(T) == 4 ? 0x1p80 : 0x1p640;

  struct Search {
    V scale, unscale, zero_or_nan, trial, low, s, high;
    bool is_open;
  };

  // Returns whether a row is open.
  bool Begin(int tile) {
    Search& search = searches_[tile];
    const Norm<T> scaling = ScaleOfW(rows_, tile);
    const V scale = search.scale = scaling.scale, signed_scale = sign_ * scale;
    const auto of_w = [=](V w, V d) ESOC_LAMBDA {
      constexpr T kMax = Number<T>::kMaxScale;
      const V part =
          w * scale / (Min(d, Splat(kMax)) == Max(d, Splat(1 / kMax)) ? d : Splat(kNan<T>));
      return Sums<T, 1>{part * part};
    };
    const auto of_z = [=](V z, auto... a) ESOC_LAMBDA {
      return Sums<T, 1>{(Max(-z * signed_scale, V{}) * ... * CheckedSlope<T>(a))};
    };
    const V needed = Sqrt<T>(rows_.Fold(tile, of_w, rows_.input.w, rows_.scales).of[0]);
    const V deficit = FoldZ<kSloped>(rows_, tile, of_z).of[0];
    search.unscale = scaling.unscale;
    search.zero_or_nan = (needed - needed) + (deficit == deficit ? V{} : deficit);
    const M is_apex = (deficit > 0) & (deficit >= needed);
    search.trial = Where(is_apex | (search.zero_or_nan != 0), Splat<T>(-1));
    search.low = V{};
    search.s = Splat<T>(-1);
    search.high = Splat(kMostMultiplier);
    return search.is_open = Any(search.trial >= 0);
  }

  // Returns whether a row is still open.
  ESOC_INLINE bool Advance(int tile, bool may_step) {
    Search& search = searches_[tile];
    const V multiplier = Max(search.trial, V{}), keeps = 1 / (1 + multiplier);
    const V loses = multiplier * keeps, scale = search.scale, signed_scale = sign_ * scale;
    const Sums<T, 2> of_w = rows_.Fold(
        tile,
        [=](V w, V d) ESOC_LAMBDA {
          return EllipticNorm<T>::Terms(w * scale, d, 1 / (keeps + loses * (d * d)));
        },
        rows_.input.w, rows_.scales);
    const EllipticNorm<T> norm(keeps, loses, of_w.of[0], of_w.of[1]);
    const Sums<T, 2> of_z =
        FoldZ<kSloped>(rows_, tile, [=, s = norm.s](V z, auto... slope) ESOC_LAMBDA {
          const V a = (Splat<T>(1) * ... * slope), bound = a * s,
                  gap = bound - z * signed_scale;
          // An entry within rounding of its kink may be gone in an ulp, and vouches for
          // nothing.
          return Sums<T, 2>{a * Max(gap, V{}), gap > 4 * kNoise * bound ? a * a : V{}};
        });
    const V weight = of_z.of[1],
            surplus = of_z.of[0] * norm.per_root * (1 + multiplier) - multiplier;
    const V judged = multiplier == 0 ? V{} : surplus,
            noise = kNoise * (multiplier + weight);
    const V low = judged >= 0 ? multiplier : search.low;
    const V high = judged >= 0 ? search.high : multiplier;
    const V slope = norm.rise + weight * norm.fall;
    const V next = multiplier + (surplus - noise) /
                                    Max(slope - norm.fall * surplus, kLeastSlope * slope);
    const V middle = Halfway<T>(low, high), closed = Splat<T>(-1);
    V following = may_step ? (next > low ? (next < high ? next : middle) : middle) : middle;
    following = judged >= 0 ? (surplus > 2 * noise ? following : closed) : following;
    following = middle > low ? following : closed;
    search.low = search.trial >= 0 ? low : search.low;
    search.s = search.trial >= 0 ? (judged >= 0 ? norm.s : search.s) : search.s;
    search.high = high;
    search.trial = search.trial >= 0 ? following : closed;
    return search.is_open = Any(search.trial >= 0);
  }

  template <int kCount, class OfZ, class OfW>
  void WritePart(const Point& point, V (&numbers)[kCount][kTiles], OfZ of_z, OfW of_w) {
    if (!point.z) return;
    rows_.Write(point, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes<kSloped>(rows_, [&](const auto&... fields) ESOC_LAMBDA {
        rows_.Map(out.z, numbers, of_z, fields...);
      });
      rows_.Map(out.w, numbers, of_w, rows_.input.w, rows_.scales);
    });
  }

  Rows& rows_;
  const T sign_;
  Search searches_[kTiles];
};

template <bool kSloped, class Rows>
void ProjectElliptic(Rows& rows) {
  Elliptic<Rows, kSloped>(rows).Write();
}

}  // namespace
}  // namespace esoc
