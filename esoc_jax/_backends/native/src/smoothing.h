// The smoothed projection, step for step as in smoothed/projection.py.
#pragma once

#include "project.h"

namespace esoc {
namespace {

// What the entries of a row share. The root s is near + rest.
enum SmoothedNumber { kNear, kRest, kSignedScale, kMu, kUnscale, kSmoothedNumbers };

template <class T>
struct Barrier {
  using V = Vector<T>;
  // Past this, squares leave the range, and no digit of the answer changes.
  static constexpr T kFar = sizeof(T) == 4 ? 0x1p60 : 0x1p508;
  V a, scaled, d, hypotenuse, twice_mu;
  Mask<T> is_counted;

  ESOC_INLINE Barrier(const V* row, V z, V slope = Splat<T>(1))
      : a(slope),
        scaled(z * row[kSignedScale]),
        twice_mu(2 * row[kMu]),
        is_counted((row[kSignedScale] > 0 ? z : -z) < kInfinity<T>) {
    d = (a * row[kNear] - Min(Max(scaled, Splat(-kFar)), Splat(kFar))) + a * row[kRest];
    hypotenuse = Sqrt<T>(d * d + 2 * twice_mu);
  }

  ESOC_INLINE V Tail() const { return Where(is_counted, twice_mu / Sum()); }
  ESOC_INLINE V Y() const { return Where(is_counted, Max(d, V{})) + Tail(); }

  // These share one division, at the price of a rounding or two.
  ESOC_INLINE V Activity() const { return Where(is_counted, d > 0 ? 1 - Lean() : Lean()); }
  ESOC_INLINE V Inactivity() const {
    return d > 0 ? Lean() : 1 - Where(is_counted, Lean());
  }
  ESOC_INLINE V QuickY() const {
    return Where(is_counted, Max(d, V{}) + Lean() * hypotenuse);
  }

 private:
  ESOC_INLINE V Sum() const { return hypotenuse + Max(d, -d); }
  ESOC_INLINE V Lean() const { return twice_mu / (hypotenuse * Sum()); }
};

// A tile brought near 1 by a power of two. A bad row becomes a harmless one.
template <class T>
struct ScaledRow {
  Vector<T> numbers[kSmoothedNumbers], tau, r_squared;
};

template <bool kSloped, class Rows, class T = typename Rows::Real>
ScaledRow<T> ScaleRow(const Rows& rows, int tile, Vector<T> tau) {
  using V = Vector<T>;
  constexpr T kFaint = sizeof(T) == 4 ? 0x1p-50 : 0x1p-498;
  const T sign = rows.task.negate ? -1 : 1;
  const auto w = rows.input.w;
  const V one = Splat<T>(1), size = LargestSize<T>(rows, tile, kItself, w);
  const Norm<T> scaling = PowerOfTwoScale<T>(Max(size, tau), ~Mask<T>{});
  const auto scaled = [=](V v) ESOC_LAMBDA { return v * scaling.scale; };
  const V r_squared = SumOfSquares<T>(rows, tile, scaled, w);
  const auto count = [=](V z, auto... a) ESOC_LAMBDA {
    const V checked = (z * ... * CheckedSlope<T>(a));
    return Sums<T, 2>{Where(sign * z < kInfinity<T>, one), Where(checked != checked, one)};
  };
  const Sums<T, 2> counts = WithSlopes<kSloped>(
      rows,
      [&](const auto&... fields) ESOC_LAMBDA { return rows.Fold(tile, count, fields...); });
  const Mask<T> valid =
      (Max(r_squared, tau) < kInfinity<T>)&(counts.of[1] == 0) & (tau > 0);

  ScaledRow<T> row{};
  row.tau = valid ? Max(tau * scaling.scale, Splat(kFaint)) : one;
  row.r_squared = Where(valid, r_squared);
  row.numbers[kSignedScale] = sign * scaling.scale;
  row.numbers[kMu] = row.tau * row.tau / Max(counts.of[0], one);
  row.numbers[kUnscale] = valid ? scaling.unscale : Splat(kNan<T>);
  return row;
}

template <class Rows, bool kSloped, class T = typename Rows::Real>
class Smoothed {
 public:
  using V = Vector<T>;
  using M = Mask<T>;

  explicit Smoothed(Rows& rows) : rows_(rows), sign_(rows.task.negate ? -1 : 1) {
    V tau[kTiles];
    rows.ReadPerRow(rows.task.smoothing, tau);
    for (int i = 0; i < rows.tiles; ++i) Begin(i, tau[i]);
    // The tiles take turns, and so hide each other's divisions.
    for (int step = 0, open = rows.tiles; open > 0 && step <= kMaxSteps; ++step) {
      for (int i = 0; i < rows.tiles; ++i) {
        if (searches_[i].is_open) open -= !Advance(i, step < kNewtonSteps);
      }
    }
  }

  void Write() {
    V numbers[kSmoothedNumbers][kTiles], kept[1][kTiles], lost[1][kTiles];
    for (int i = 0; i < rows_.tiles; ++i) {
      Search& search = searches_[i];
      search.numbers[kRest] += search.last_step;
      const V s = search.numbers[kNear] + search.numbers[kRest],
              pull = Min(PullAndStiffness(i).of[0], MostPull(search, s));
      // With r as a floor, rounding cannot carry u or v out of its cone.
      const V total =
          Max(s + pull, Sqrt<T>(search.r_squared)) + 0 * search.numbers[kUnscale];
      kept[0][i] = s / total;
      lost[0][i] = -sign_ * (pull / total);
      for (int k = 0; k < kSmoothedNumbers; ++k) numbers[k][i] = search.numbers[k];
    }
    WritePart(rows_.task.primal, numbers, kept,
              [](const V* row, V z, const Barrier<T>& at, V bound)
                  ESOC_LAMBDA { return Max(bound, z) + at.Tail() * row[kUnscale]; });
    WritePart(rows_.task.dual, numbers, lost,
              [sign = sign_](const V* row, V z, const Barrier<T>& at, V bound) ESOC_LAMBDA {
                return at.scaled < -at.kFar ? bound - sign * z : at.Y() * row[kUnscale];
              });
    if (!rows_.task.root.near) return;
    rows_.WritePerRow(numbers[kNear], rows_.task.root.near, kPlain<T>);
    rows_.WritePerRow(numbers[kRest], rows_.task.root.rest, kPlain<T>);
  }

 private:
  static constexpr int kTiles = Rows::kMaxTiles, kNewtonSteps = 40;
  static constexpr int kMaxSteps = kNewtonSteps + 8 * sizeof(T) + Number<T>::kMantissaBits;
  static constexpr T kEpsilon = Number<T>::kEpsilon;

  // Along a steep entry the pull may leap between two neighbouring values of s. One of them
  // then becomes the anchor, and the numbers from 1 to 2 stand for points near it.
  struct Search : ScaledRow<T> {
    V trial, low, high, last_step;
    V anchor;  // zero until then
    bool is_open;
  };
  static constexpr T kFineWidth = 8 * kEpsilon;

  // A bound from |u|^2 = s^2 - tau^2. Along a steep entry it has more digits than the sum.
  static ESOC_INLINE V MostPull(const Search& search, V s) {
    const V least = s * s * (1 - 8 * kEpsilon) - search.tau * search.tau;
    const V most = s * Sqrt<T>(search.r_squared / least) - s;
    return ((least > 0) & (most > 0)) ? most : Splat(kInfinity<T>);
  }

  void Begin(int tile, V tau) {
    Search& search = searches_[tile];
    static_cast<ScaledRow<T>&>(search) = ScaleRow<kSloped>(rows_, tile, tau);
    search.low = search.tau * (1 - kEpsilon);
    search.high = Sqrt<T>(search.r_squared + search.tau * search.tau) * (1 + 2 * kEpsilon);
    search.is_open = true;
    search.anchor = V{};
    search.numbers[kNear] = search.trial = search.high;
  }

  Sums<T, 2> PullAndStiffness(int tile) const {
    return FoldZ<kSloped>(
        rows_, tile, [row = searches_[tile].numbers](auto... entry) ESOC_LAMBDA {
          const Barrier<T> at(row, entry...);
          return Sums<T, 2>{at.a * at.QuickY(), at.a * at.a * at.Activity()};
        });
  }

  // One step of Newton's method, or of bisection. Returns whether a row is still open.
  ESOC_INLINE bool Advance(int tile, bool may_use_newton) {
    Search& search = searches_[tile];
    const Sums<T, 2> sums = PullAndStiffness(tile);
    const V s = search.numbers[kNear] + search.numbers[kRest];
    const V per_total = 1 / (s + sums.of[0]), per_s = 1 / s;
    const V rho_squared = search.r_squared * per_total * per_total;
    const V theta_squared = (search.tau * per_s) * (search.tau * per_s);
    const V squares = rho_squared + theta_squared, psi = 1 - Sqrt<T>(squares);
    const V rate = rho_squared * per_total * (1 + sums.of[1]) + theta_squared * per_s;
    const M is_fine = search.anchor > 0;
    const V at = search.trial, unit = is_fine ? kFineWidth * search.anchor : Splat<T>(1);
    const V step = -psi * (squares / (rate * unit));

    const V low = psi < 0 ? at : search.low, high = psi < 0 ? search.high : at;
    const V stride = Max(Max(step, -step), kEpsilon * at);
    const V proposal =
        Max(psi < 0 ? at + stride : at - stride, Where(~is_fine, search.tau));
    const M is_useful = may_use_newton ? (proposal > low) & (proposal < high) : M{};
    const M is_off = Max(psi, -psi) > 4 * kEpsilon, is_closed = (M)high - (M)low <= 1;
    const M open = is_off & ~(is_closed & is_fine), refines = open & is_closed;
    const V following = is_useful ? proposal : Halfway<T>(low, high);
    // If no point will do, one above the root keeps v in the dual cone.
    search.last_step = unit * (is_off ? high - at : Min(Max(step, low - at), high - at));
    search.trial = refines ? Splat<T>(1.5) : (open ? following : at);
    search.low = refines ? Splat<T>(1) : low;
    search.high = refines ? Splat<T>(2) : high;
    search.anchor = refines ? at : search.anchor;
    search.numbers[kNear] = search.anchor > 0 ? search.anchor : search.trial;
    search.numbers[kRest] = (search.trial - T(1.5)) * (kFineWidth * search.anchor);
    return search.is_open = Any(open);
  }

  template <class Entry>
  void WritePart(const Point& point, V (&numbers)[kSmoothedNumbers][kTiles],
                 V (&ratio)[1][kTiles], Entry entry) {
    if (!point.z) return;
    const auto of_z = [=](const V* row, V z, auto... slope) ESOC_LAMBDA {
      const Barrier<T> at(row, z, slope...);
      return entry(row, z, at, at.a * (row[kNear] + row[kRest]) * row[kUnscale]);
    };
    rows_.Write(point, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes<kSloped>(rows_, [&](const auto&... fields) ESOC_LAMBDA {
        rows_.Map(out.z, numbers, of_z, fields...);
      });
      ScaleW(rows_, out.w, ratio);
    });
  }

  Rows& rows_;
  const T sign_;
  Search searches_[kTiles];
};

template <bool kSloped, class Rows>
void Smooth(Rows& rows) {
  Smoothed<Rows, kSloped>(rows).Write();
}

}  // namespace
}  // namespace esoc
