// The projection of one tile onto x_1 >= ... >= x_p >= |u|: pool adjacent violators.
#pragma once

#include "reduce.h"
#include "tile.h"

namespace esoc {
namespace {

struct Pool {
  double sum;
  double error;  // of the sum; kept for float64 rows only
  double count;
};

template <class T>
ESOC_INLINE Pool Merge(Pool a, Pool b) {
  const double sum = a.sum + b.sum;
  if constexpr (sizeof(T) == 4) return {sum, 0, a.count + b.count};
  const double b_part = sum - a.sum;
  const double error = ((a.sum - (sum - b_part)) + (b.sum - b_part)) + (a.error + b.error);
  const double rounded = sum + error;
  return {rounded, error - (rounded - sum), a.count + b.count};
}

// Overwrites the p entries z[i * kStride] with x. Returns false for a bad row.
// The norm of w is r * unscale, `lift` multiplies each mean, and `pools` has room for p
// + 3.
template <class T, int kStride>
ESOC_INLINE bool PoolRow(T* z, int64_t p, double r, double unscale, T lift, Pool* pools) {
  int64_t begin = 0, end = p;
  while (begin < p && z[begin * kStride] == kInfinity<T>) ++begin;  // masked
  double largest = r * unscale;
  bool valid = r < kInfinity<double>;
  for (int64_t i = begin; i < p; ++i) {
    const double value = z[i * kStride];
    valid &= value < kInfinity<double>;
    if (__builtin_expect(value == -kInfinity<double>, 0) && end == p) end = i;
    if constexpr (sizeof(T) == 8) largest = Max(largest, __builtin_fabs(value));
  }
  if (!valid) return false;
  for (int64_t i = end; i < p; ++i) z[i * kStride] = 0;  // -inf pulls these to zero

  const bool huge = sizeof(T) == 8 && largest > 0x1p800;
  const double shrink = huge ? 0x1p-128 : 1, grow = huge ? 0x1p128 : 1;
  Pool* top = pools;
  Pool open{kInfinity<double>, 0, 1};  // never violated; it becomes pools[1]
  const auto push = [&](double value) ESOC_LAMBDA {
    if (open.sum < value * open.count) {
      open = Merge<T>(open, {value, 0, 1});
      while (top->sum * open.count < open.sum * top->count) open = Merge<T>(*top--, open);
    } else {
      *++top = open;
      open = {value, 0, 1};
    }
  };
  for (int64_t i = begin; i < end; ++i) push(z[i * kStride] * shrink);
  if (end == p) push(r * shrink * unscale);
  *++top = open;

  // From the right, with a running maximum so that rounding cannot break the order.
  T level = 0;
  for (int64_t stop = end + (end == p); top != pools + 1; --top) {
    const int64_t start = stop - int64_t(top->count);
    if (start < p) {
      const T mean =
          top->count == 1 ? z[start * kStride] : top->sum / top->count * grow * lift;
      level = Max(level, mean);
      for (int64_t i = start; i < Min(stop, p); ++i) z[i * kStride] = level;
    }
    stop = start;
  }
  return true;
}

constexpr int kMaxColumnsCompared = 8;

// For a few columns, with no branch: x_i is the least over j <= i of the greatest over
// k >= i of the mean of entries j to k. Returns the lanes that are too extreme for this.
template <class T>
ESOC_INLINE Mask<T> CompareAllMeans(const Vector<T>* z, int p, const Norm<T>& norm, T lift,
                                    Vector<T>* x) {
  using V = Vector<T>;
  Mask<T> tame = (norm.scale == 1) & (norm.value < kInfinity<T>);
  for (int j = 0; j < p; ++j) {
    tame &= Max(z[j], -z[j]) < T(0x1p60);
    V means[kMaxColumnsCompared + 1], offset{};  // from z[j], so that ties stay exact
    means[j] = z[j];
    for (int k = j + 1; k <= p; ++k) {
      offset += (k < p ? z[k] : norm.value) - z[j];
      means[k] = (z[j] + offset * (T{1} / (k - j + 1))) * lift;
    }
    V greatest = Max(V{}, means[p]);
    for (int i = p - 1; i >= j; --i) {
      greatest = Max(greatest, means[i]);
      x[i] = j == 0 ? greatest : Min(x[i], greatest);
    }
  }
  return ~tame;
}

// `work` holds z, then x and w as a staged point, then the pools.
template <class Layout, class T = typename Layout::Real>
ESOC_INLINE void MonotoneTile(const Tile<Layout>& tile, Vector<T>* work) {
  using V = Vector<T>;
  constexpr int kStride = Layout::kEntryStride;
  const int64_t p = tile.task.p, nz = tile.nz;
  const bool dual = tile.task.negate;
  const T lift = dual ? 1 + 3 * Number<T>::kEpsilon : 1;  // monotone.py says why
  V *const z = work, *const x = z + nz, *const w = x + nz;
  tile.Load(tile.task.input, 0, x);
  for (int64_t i = 0; i < nz; ++i) z[i] = x[i] = dual ? -x[i] : x[i];
  const Norm<T> norm = ScaledNorm<Layout>(w, tile.nw);

  const bool compared = Layout::kRows > 1 && p <= kMaxColumnsCompared;
  const Mask<T> left = compared ? CompareAllMeans<T>(z, p, norm, lift, x) : ~Mask<T>{};
  for (int row = 0; row < tile.rows.count && Any(left); ++row) {
    if (!left[row]) continue;
    T* const entries = (T*)x + row;
    for (int64_t i = 0; compared && i < p; ++i) entries[i * kStride] = z[i][row];
    if (!PoolRow<T, kStride>(entries, p, norm.value[row], norm.unscale[row], lift,
                             (Pool*)(w + tile.nw))) {
      for (int64_t i = 0; i < p; ++i) entries[i * kStride] = kNan<T>;
    }
  }

  const V one = Splat<T>(1);
  const V last = (Layout::kRows == 1 ? Splat(((T*)x)[p - 1]) : x[p - 1]) * norm.scale;
  const V ratio = last >= norm.value ? one : last / norm.value;
  for (int64_t i = 0; i < tile.nw; ++i) w[i] *= dual ? one - ratio : ratio;
  for (int64_t i = 0; dual && i < nz; ++i) x[i] = x[i] == z[i] ? V{} : x[i] - z[i];
  tile.Store(x, dual ? tile.task.dual : tile.task.primal);
}

}  // namespace
}  // namespace esoc
