// Finds where g crosses zero when lower bounds make it jump, step for step as in jumps.py.
#pragma once

#include "search.h"

namespace esoc {
namespace {

// The linear piece of g around a point c.
template <class T>
struct Stretch {
  Vector<T> excess{}, weight{};         // sums of a (a c - z) and of a^2 over b <= c
  Vector<T> start{};                    // the last breakpoint up to c, or 0
  Vector<T> end = Splat(kInfinity<T>);  // the next one

  static ESOC_INLINE Stretch Of(Vector<T> c, Vector<T> b, Vector<T> jump,
                                Vector<T> weight = Splat<T>(1)) {
    const Mask<T> counts = b <= c;
    return {Where(counts, weight * (c - b) + jump), Where(counts, weight), Where(counts, b),
            Max(Where(counts, Splat(kInfinity<T>)), b)};
  }
  ESOC_INLINE Stretch operator+(Stretch other) const {
    return {excess + other.excess, weight + other.weight, Max(start, other.start),
            Min(end, other.end)};
  }
  template <class Move>
  ESOC_INLINE Stretch Moved(Move move) const {
    return {move(excess), move(weight), move(start), move(end)};
  }
};

template <class T>
struct Crossing {
  Vector<T> t;
  Mask<T> is_level;  // it lies inside a piece, and not at a jump
};

// Where g crosses zero, clamped to `high`. A piece's level is the root of its line.
template <class T, class Look>
ESOC_INLINE Crossing<T> AcrossJumps(const Look& look, Vector<T> r, Vector<T> low,
                                    Vector<T> high, Mask<T> open) {
  using V = Vector<T>;
  using M = Mask<T>;
  constexpr T kEps = Number<T>::kEpsilon, kDoubt = 256;
  V c = low;
  M is_level{};
  for (int step = 0; step <= kNewtonSteps + 8 * int{sizeof(T)}; ++step) {
    const Stretch<T> piece = look(c);
    const V share = 1 / (1 + piece.weight), noise = 2 * kEps * r * share;
    const V drop = ((c - r) + piece.excess) * share, level = c - drop;
    const M is_after = level > piece.end * (1 + 2 * kEps) + noise;
    const M is_before = drop * (1 - kDoubt * kEps) > (c - piece.start) + noise;
    const M is_root = ~is_after & (drop <= (c - piece.start) / 2 + noise);
    // Just past its start, so that the derivative counts that breakpoint's entry.
    const V nearest = Min(Max(level, piece.start * (1 + kEps)), piece.end);
    const V ceiling = is_after ? level : (is_before ? piece.start : c);
    high = open ? Min(high, is_root ? nearest : ceiling) : high;
    low = is_after ? piece.end : low;
    is_level |= open & is_root;
    open &= ~is_root & (low < high);
    if (!Any(open)) break;

    V guess = is_before ? level : Max(level, piece.start);
    guess = (~is_after & (guess >= low) & (guess < high)) ? guess : (low + high) / 2;
    const V halfway = Halfway<T>(low, high);
    c = step < kNewtonSteps ? (guess < high ? guess : halfway) : halfway;
  }
  return {high, is_level};
}

}  // namespace
}  // namespace esoc
