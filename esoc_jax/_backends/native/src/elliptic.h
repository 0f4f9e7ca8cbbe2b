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
  EllipticNorm() = default;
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
template <class Rows, class Field, class T = typename Rows::Real>
ESOC_INLINE Norm<T> ScaleOfW(const Rows& rows, int tile, const Field& w) {
  return PowerOfTwoScale<T>(LargestSize<T>(rows, tile, kItself, w), ~Mask<T>{});
}

template <class Rows, bool kSloped, class T = typename Rows::Real>
class Elliptic {
 public:
  using V = Vector<T>;
  using M = Mask<T>;

  explicit Elliptic(Rows& rows) : rows_(rows), sign_(rows.task.negate ? -1 : 1) {
    WithSlopes<kSloped>(rows, [&](const auto&... fields) ESOC_LAMBDA {
      FindRoots(rows.ForManyFolds(rows.input.w), rows.ForManyFolds(rows.scales),
                rows.ForManyFolds(fields)...);
    });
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
    V keeps, loses, sums[2];  // at the trial: along w, and then along z
    EllipticNorm<T> norm;
  };

  template <class Field, class... OfZ>
  void FindRoots(const Field w, const Field scales, const OfZ... of_z) {
    const auto begin_w = [&](const auto... fields) ESOC_LAMBDA { BeginAlongW(fields...); };
    const auto begin_z = [&](const auto... fields) ESOC_LAMBDA { BeginAlongZ(fields...); };
    const auto sum_w = [&](const auto... fields) ESOC_LAMBDA { SumAlongW(fields...); };
    const auto sum_z = [&](const auto... fields) ESOC_LAMBDA { SumAlongZ(fields...); };
    AtKnownWidth<Rows>(begin_w, w, scales);
    AtKnownWidth<Rows>(begin_z, of_z...);
    // Each stage runs over all the open tiles, which so hide each other's divisions.
    for (int step = 0; open_count_ && step <= kNewtonSteps + 8 * int{sizeof(T)}; ++step) {
      AtKnownWidth<Rows>(sum_w, w, scales);
      ForOpen([](Search& search, int) ESOC_LAMBDA {
        search.norm = {search.keeps, search.loses, search.sums[0], search.sums[1]};
      });
      AtKnownWidth<Rows>(sum_z, of_z...);
      int kept = 0;
      ForOpen([&](Search& search, int tile) ESOC_LAMBDA {
        open_[kept] = tile;
        kept += Advance(search, step < kNewtonSteps);
      });
      open_count_ = kept;
      ForOpen([](Search& search, int) ESOC_LAMBDA { Share(search); });
    }
  }

  template <class Visit>
  ESOC_INLINE void ForOpen(Visit visit) {
    for (int i = 0, count = open_count_; i < count; ++i)
      visit(searches_[open_[i]], open_[i]);
  }

  static ESOC_INLINE void Share(Search& search) {
    const V multiplier = Max(search.trial, V{});
    search.keeps = 1 / (1 + multiplier);
    search.loses = multiplier * search.keeps;
  }

  // Leaves in sums[0] the pull that would take u to zero.
  template <class Field>
  ESOC_INLINE void BeginAlongW(const Field& w, const Field& scales) {
    for (int tile = 0, tiles = rows_.tiles; tile < tiles; ++tile) {
      const Norm<T> scaling = ScaleOfW(rows_, tile, w);
      const auto terms = [scale = scaling.scale](V w, V d) ESOC_LAMBDA {
        constexpr T kMax = Number<T>::kMaxScale;
        const M is_fit = Min(d, Splat(kMax)) == Max(d, Splat(1 / kMax));
        const V part = w * scale / (is_fit ? d : Splat(kNan<T>));
        return Sums<T, 1>{part * part};
      };
      searches_[tile].scale = scaling.scale;
      searches_[tile].unscale = scaling.unscale;
      searches_[tile].sums[0] = Sqrt<T>(rows_.Fold(tile, terms, w, scales).of[0]);
    }
  }

  template <class... Fields>
  ESOC_INLINE void BeginAlongZ(const Fields&... fields) {
    for (int tile = 0, tiles = rows_.tiles; tile < tiles; ++tile) {
      Search& search = searches_[tile];
      const auto terms = [signed_scale = sign_ * search.scale](V z, auto... a) ESOC_LAMBDA {
        return Sums<T, 1>{(Max(-z * signed_scale, V{}) * ... * CheckedSlope<T>(a))};
      };
      const V needed = search.sums[0], deficit = rows_.Fold(tile, terms, fields...).of[0];
      search.zero_or_nan = (needed - needed) + (deficit == deficit ? V{} : deficit);
      const M is_apex = (deficit > 0) & (deficit >= needed);
      search.trial = Where(is_apex | (search.zero_or_nan != 0), Splat<T>(-1));
      search.low = search.loses = V{};
      search.s = Splat<T>(-1);
      search.high = Splat(kMostMultiplier);
      search.keeps = Splat<T>(1);
      open_[open_count_] = tile;
      open_count_ += Any(search.trial >= 0);
    }
  }

  template <class... Fields>
  ESOC_INLINE void SumAlongW(const Fields&... fields) {
    ForOpen([&](Search& search, int tile) ESOC_LAMBDA {
      const V keeps = search.keeps, loses = search.loses, scale = search.scale;
      const auto terms = [=](V w, V d) ESOC_LAMBDA {
        return EllipticNorm<T>::Terms(w * scale, d, 1 / (keeps + loses * (d * d)));
      };
      const Sums<T, 2> sums = rows_.Fold(tile, terms, fields...);
      Unroll<2>([&](auto k) ESOC_LAMBDA { search.sums[k] = sums.of[k]; });
    });
  }

  template <class... Fields>
  ESOC_INLINE void SumAlongZ(const Fields&... fields) {
    ForOpen([&, sign = sign_](Search& search, int tile) ESOC_LAMBDA {
      const V s = search.norm.s, signed_scale = sign * search.scale;
      const auto terms = [=](V z, auto... slope) ESOC_LAMBDA {
        const V a = (Splat<T>(1) * ... * slope), bound = a * s;
        const V gap = bound - z * signed_scale;
        // An entry within rounding of its kink may be gone in an ulp, so it is left out.
        return Sums<T, 2>{a * Max(gap, V{}), Where(gap > 4 * kNoise * bound, a * a)};
      };
      const Sums<T, 2> sums = rows_.Fold(tile, terms, fields...);
      Unroll<2>([&](auto k) ESOC_LAMBDA { search.sums[k] = sums.of[k]; });
    });
  }

  // Returns whether a row is still open.
  static ESOC_INLINE bool Advance(Search& search, bool may_step) {
    const EllipticNorm<T>& norm = search.norm;
    const V multiplier = Max(search.trial, V{}), weight = search.sums[1];
    const V surplus = search.sums[0] * norm.per_root * (1 + multiplier) - multiplier;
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
    return Any(search.trial >= 0);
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
  int open_[kTiles], open_count_ = 0;  // the tiles with a row whose search goes on
};

template <bool kSloped, class Rows>
void ProjectElliptic(Rows& rows) {
  Elliptic<Rows, kSloped>(rows).Write();
}

}  // namespace
}  // namespace esoc
