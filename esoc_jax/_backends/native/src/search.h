// Finds the linear piece of g(t) = t - r + sum a^2 (t - b)^+ that holds its root.
// search.py has the same algorithms in JAX, and docs/mathematics.md explains it.
#pragma once

#include "reduce.h"

namespace esoc {
namespace {

// A point c below the root, with no breakpoint between the two.
template <class T>
struct Piece {
  Vector<T> c;
  Vector<T> excess;  // sum of a^2 (c - b) over b <= c
  Vector<T> weight;  // sum of a^2 over b <= c
  Mask<T> inside;    // the point is in the cone, and the rest means nothing
  Vector<T> end = Splat(kInfinity<T>);  // at or above the root, in the same piece
};

// What an entry adds to the excess and the weight at c. A NaN in b reaches the excess.
template <class T>
ESOC_INLINE Sums<T, 2> Terms(Vector<T> c, Vector<T> b) {
  return {Max(c - b, Vector<T>{}), Where(b <= c, Splat<T>(1))};
}
template <class T>
ESOC_INLINE Sums<T, 2> Terms(Vector<T> c, Vector<T> b, Vector<T> weight) {
  return {weight * Max(c - b, Vector<T>{}), Where(b <= c, weight)};
}

// Batcher's odd-even merge sort, for any count.
struct Network {
  int size = 0;
  int low[192]{}, high[192]{};

  constexpr explicit Network(int count) {
    for (int run = 1; run < count; run *= 2) {
      for (int gap = run; gap > 0; gap /= 2) {
        for (int i = gap % run; i + gap < count; ++i) {
          const bool compares = (i - gap % run) % (2 * gap) < gap;
          if (compares && i / (2 * run) == (i + gap) / (2 * run)) {
            low[size] = i;
            high[size++] = i + gap;
          }
        }
      }
    }
  }
};

constexpr int kMaxColumnsSorted = 32;
template <int kCount>
constexpr Network kNetwork(kCount);

// For a few columns of slope 1: sort, and walk up while g < 0.
template <class T, int kCount>
ESOC_INLINE Piece<T> SortAndWalk(Vector<T>* b, Vector<T> r) {
  using V = Vector<T>;
  if constexpr (kCount == 1) {
    const Mask<T> inside = b[0] >= r;
    return {Where(~inside, Max(b[0], V{})), Max(-b[0], V{}), Where(~inside, Splat<T>(1)),
            inside};
  }
  V excess{}, c{};
  Unroll<kCount>([&](auto i) ESOC_LAMBDA { excess += Max(-b[i], V{}); });
  Unroll<kNetwork<kCount>.size>([&](auto step) ESOC_LAMBDA {
    constexpr int i = kNetwork<kCount>.low[step], j = kNetwork<kCount>.high[step];
    const V lower = Min(b[i], b[j]);
    b[j] = Max(b[i], b[j]);
    b[i] = lower;
  });
  Piece<T> piece{V{}, excess, V{}, b[0] >= r};
  bool is_walking = true;
  Unroll<kCount>([&](auto i) ESOC_LAMBDA {
    if (!is_walking) return;
    const V next = Min(Max(b[i], V{}), r);
    if (i > 0) excess += T(i()) * (next - c);
    c = next;
    const Mask<T> below = (c - r) + excess < 0;
    piece.c = Max(piece.c, Where(below, c));
    piece.excess = Max(piece.excess, Where(below, excess));
    piece.weight += Where(below, Splat<T>(1));
    if (i % 8 == 7 && i + 4 < kCount) is_walking = Any(below);
  });
  return piece;
}

// For a few columns of any slope, with no branch: keep the last breakpoint where g < 0.
template <class T, int kCount>
ESOC_INLINE Piece<T> TryEveryBreakpoint(const Vector<T>* b, const Vector<T>* weights,
                                        Vector<T> r) {
  using V = Vector<T>;
  const auto evaluate = [=](V c) ESOC_LAMBDA {
    Sums<T, 2> sums = Terms<T>(c, b[0], weights[0]);
    for (int i = 1; i < kCount; ++i) sums = sums + Terms<T>(c, b[i], weights[i]);
    return sums;
  };
  const Sums<T, 2> at_zero = evaluate(V{});
  Piece<T> piece{V{}, at_zero.of[0], at_zero.of[1], ~Mask<T>{}};
  for (int i = 0; i < kCount; ++i) {
    const V c = Min(b[i], r);
    const Sums<T, 2> sums = evaluate(c);
    const Mask<T> below = (c - r) + sums.of[0] < 0, better = below & (c > piece.c);
    piece = {better ? c : piece.c, better ? sums.of[0] : piece.excess,
             better ? sums.of[1] : piece.weight, piece.inside & (b[i] >= r),
             below ? piece.end : Min(piece.end, c)};
  }
  return piece;
}

constexpr int kNewtonSteps = 24;

// The bit pattern midway between those of two nonnegative numbers. It cannot overflow.
template <class T>
ESOC_INLINE Vector<T> Halfway(Vector<T> low, Vector<T> high) {
  using M = Mask<T>;
  return (Vector<T>)(((M)low & (M)high) + (((M)low ^ (M)high) >> 1));
}

// Newton from r, aimed a little low so that it ends below the root. Bisection of the
// bit patterns takes over when a step leaves the bracket or the budget is spent.
template <class T, class Evaluate>
Piece<T> Hybrid(const Evaluate& evaluate, Vector<T> r) {
  using V = Vector<T>;
  using M = Mask<T>;
  V c = r, low = Splat<T>(-1), high = r, reach{}, high_weight{};
  Sums<T, 2> sums = evaluate(c);
  const M inside = sums.of[0] == 0;
  V excess = sums.of[0], weight = Splat<T>(-1);
  M open = (excess > 0) & (r < kInfinity<T>);
  for (int step = 0; step < kNewtonSteps + 8 * int{sizeof(T)}; ++step) {
    const V g = (c - r) + sums.of[0];
    const auto below = g < 0;
    const M keep = open & (below | (c == 0));
    low = keep ? c : low;
    excess = keep ? sums.of[0] : excess;
    weight = keep ? sums.of[1] : weight;
    high = below ? high : c;
    high_weight = below ? high_weight : sums.of[1];
    const V middle = low < 0 ? V{} : Halfway<T>(low, high);
    open &= (weight != high_weight) & (middle > low);
    if (!Any(open)) break;

    const V newton = g / (1 + sums.of[1]);
    // g is rounded as r is.
    const V nudge = Number<T>::kEpsilon * (c + (g + r) / (1 + sums.of[1]));
    const V proposal = below ? c + reach : Max((c - newton) - nudge, V{});
    reach = 2 * (below ? reach : nudge);
    const V next = ((proposal > low) & (proposal < high)) ? proposal : middle;
    c = open ? (step < kNewtonSteps ? next : middle) : V{};
    sums = evaluate(c);
  }
  return {Max(low, V{}), excess, weight, inside, high};
}

// Bounds the root from above. It costs less than a pass, and saves two or three.
template <class T>
struct Bound {
  Vector<T> smallest = Splat(kInfinity<T>);  // breakpoint, among those of slope 1
  Vector<T> deficit{};                       // the excess at 0

  static ESOC_INLINE Bound Of(Vector<T> b) { return {b, Max(-b, Vector<T>{})}; }
  static ESOC_INLINE Bound Of(Vector<T> b, Vector<T> weight) {
    return {Splat(kInfinity<T>), weight * Max(-b, Vector<T>{})};
  }
  ESOC_INLINE Bound operator+(Bound other) const {
    return {Min(smallest, other.smallest), deficit + other.deficit};
  }
  template <class Move>
  ESOC_INLINE Bound Moved(Move move) const {
    return {move(smallest), move(deficit)};
  }
  ESOC_INLINE Vector<T> Start(Vector<T> r) const {
    const Vector<T> bound = Min(r - deficit, (r + smallest) / 2);
    return Max(Min(bound + 8 * Number<T>::kEpsilon * r, r), Vector<T>{});
  }
};

// A closer bound for a very long row. Fewer constraints have a larger root, and the least
// breakpoint of each lane of each part makes a short row that has most of the active ones.
template <class T>
Vector<T> RootOfSmallest(const Bound<T>* parts, int count, Vector<T> r) {
  Vector<T> c = r;
  for (int step = 0; step < kNewtonSteps; ++step) {
    const Sums<T, 2> sums = AcrossLanes<T>(SumBlocks(
        count, [=](int64_t i) ESOC_LAMBDA { return Terms<T>(c, parts[i].smallest); }));
    const Vector<T> newton = ((c - r) + sums.of[0]) / (1 + sums.of[1]);
    if (!(newton[0] > c[0] / 1024 && newton[0] < c[0])) break;
    c -= newton;
  }
  return c + c / 1024;  // rounding cannot have taken that much
}

// The hybrid's Newton steps with no bracket. They settle a row unless ties crowd its
// root, and only then does it pay for the hybrid.
template <class T, class Evaluate>
ESOC_INLINE Piece<T> Descend(const Evaluate& evaluate, Vector<T> r, Bound<T> bound,
                             Vector<T> ceiling) {
  using V = Vector<T>;
  V c = Min(bound.Start(r), ceiling), end = r, weight_above = Splat<T>(-1), g;
  // Case 2 needs no pass.
  if (!Any(~((c == 0) & (bound.deficit > 0)))) return {c, bound.deficit + r, c, Mask<T>{}};
  Sums<T, 2> sums;
  Mask<T> above;
  for (int step = 0;; ++step) {
    sums = evaluate(c);
    g = (c - r) + sums.of[0];
    above = (g >= 0) & (c > 0) & (sums.of[0] > 0);
    if (!Any(above) || step == kNewtonSteps) break;
    const V newton = (g + Number<T>::kEpsilon * r) / (1 + sums.of[1]);
    end = above ? c : end;
    c = above ? Max((c - newton) - Number<T>::kEpsilon * (c + newton), V{}) : c;
    weight_above = above ? sums.of[1] : weight_above;
  }
  const Piece<T> piece{c, sums.of[0], sums.of[1], (sums.of[0] == 0) & (c == r), end};
  const Mask<T> unsettled = above | ((g < 0) & (sums.of[1] != weight_above));
  if (!Any(unsettled)) return piece;
  const Piece<T> sure = Hybrid<T>(evaluate, r);
  return {unsettled ? sure.c : c, unsettled ? sure.excess : piece.excess,
          unsettled ? sure.weight : piece.weight, piece.inside, unsettled ? sure.end : end};
}

}  // namespace
}  // namespace esoc
