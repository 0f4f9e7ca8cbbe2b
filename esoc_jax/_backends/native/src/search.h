// Finds the linear piece of g(t) = t - r + sum a^2 (t - b)^+ that holds its root.
// search.py is the same algorithm in JAX, and docs/mathematics.md explains it.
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
};

template <class Layout, bool kSloped, class T = typename Layout::Real>
struct Breakpoints {
  using V = Vector<T>;
  const V* b;
  const V* slopes;
  int64_t vectors;

  // The excess and the weight at c. A NaN among the breakpoints reaches the excess.
  ESOC_INLINE Sums<T, 2> operator()(V c) const {
    return SumRows<Layout, 2>(vectors, [c, *this](int64_t i, auto& sums) ESOC_LAMBDA {
      const V weight = kSloped ? slopes[i] * slopes[i] : Splat<T>(1);
      const auto above = b[i] > c;
      sums.of[0] = above ? sums.of[0] : sums.of[0] + weight * (c - b[i]);
      sums.of[1] = above ? sums.of[1] : sums.of[1] + weight;
    });
  }
};

// For a few columns: try every breakpoint, and keep the last one where g < 0.
template <class T, class Evaluate>
ESOC_INLINE Piece<T> TryEveryBreakpoint(const Evaluate& evaluate, Vector<T> r) {
  using V = Vector<T>;
  const Sums<T, 2> at_zero = evaluate(V{});
  Piece<T> best{V{}, at_zero.of[0], at_zero.of[1], {}};
  V smallest = r;
  for (int64_t i = 0; i < evaluate.vectors; ++i) {
    smallest = Min(smallest, evaluate.b[i]);
    const V c = Min(evaluate.b[i], r);
    const Sums<T, 2> sums = evaluate(c);
    const auto better = ((c - r) + sums.of[0] < 0) & (c > best.c);
    best.c = better ? c : best.c;
    best.excess = better ? sums.of[0] : best.excess;
    best.weight = better ? sums.of[1] : best.weight;
  }
  best.inside = smallest >= r;
  return best;
}

constexpr int kNewtonSteps = 24;

// Newton from r, aimed a little low so that it ends below the root. Bisection of the
// bit patterns takes over when a step leaves the bracket or the budget is spent.
template <class T, class Evaluate>
ESOC_INLINE Piece<T> Hybrid(const Evaluate& evaluate, Vector<T> r) {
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
    const M mean_bits = ((M)low & (M)high) + (((M)low ^ (M)high) >> 1);  // cannot overflow
    const V middle = low < 0 ? V{} : (V)mean_bits;
    open &= (weight != high_weight) & (middle > low);
    if (!Any(open)) break;

    const V newton = g / (1 + sums.of[1]);
    const V nudge = Number<T>::kEpsilon * (c + newton);
    const V proposal = below ? c + reach : Max((c - newton) - nudge, V{});
    reach = 2 * (below ? reach : nudge);
    const V next = (proposal > low) & (proposal < high) ? proposal : middle;
    c = open ? (step < kNewtonSteps ? next : middle) : V{};
    sums = evaluate(c);
  }
  return {Max(low, V{}), excess, weight, inside};
}

}  // namespace
}  // namespace esoc
