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
// The norm of w is r * unscale, and `pools` has room for p + 2.
template <class T, int kStride>
ESOC_INLINE bool PoolRow(T* z, int64_t p, double r, double unscale, Pool* pools) {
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
  *top = {kInfinity<double>, 0, 1};  // never violated
  const auto push = [&](double value) ESOC_LAMBDA {
    Pool pool{value, 0, 1};
    while (top->sum * pool.count < pool.sum * top->count) pool = Merge<T>(*top--, pool);
    *++top = pool;
  };
  for (int64_t i = begin; i < end; ++i) push(z[i * kStride] * shrink);
  if (end == p) push(r * shrink * unscale);

  // From the right, with a running maximum so that rounding cannot break the order.
  T level = 0;
  for (int64_t stop = end + (end == p); top != pools; --top) {
    const int64_t start = stop - int64_t(top->count);
    if (start < p) {
      const T mean = top->count == 1 ? z[start * kStride] : top->sum / top->count * grow;
      level = Max(level, mean);
      for (int64_t i = start; i < Min(stop, p); ++i) z[i * kStride] = level;
    }
    stop = start;
  }
  return true;
}

// `work` holds a staged point and the pools.
template <class Layout, class T = typename Layout::Real>
ESOC_INLINE void MonotoneTile(const Tile<Layout>& tile, Vector<T>* work) {
  using V = Vector<T>;
  constexpr int kStride = Layout::kEntryStride;
  const int64_t p = tile.task.p;
  V *const z = work, *const w = z + tile.nz;
  tile.Load(tile.task.input, 0, z);
  const Norm<T> norm = ScaledNorm<Layout>(w, tile.nw);
  for (int row = 0; row < tile.rows.count; ++row) {
    T* const x = (T*)z + row;
    if (!PoolRow<T, kStride>(x, p, norm.value[row], norm.unscale[row],
                             (Pool*)(w + tile.nw))) {
      for (int64_t i = 0; i < p; ++i) x[i * kStride] = kNan<T>;
    }
  }
  const V last = (Layout::kRows == 1 ? Splat(((T*)z)[p - 1]) : z[p - 1]) * norm.scale;
  const V ratio = last >= norm.value ? Splat<T>(1) : last / norm.value;
  for (int64_t i = 0; i < tile.nw; ++i) w[i] *= ratio;
  tile.Store(z, tile.task.primal);
}

}  // namespace
}  // namespace esoc
