// Nonincreasing isotonic regression of (z, |w|), clamped at zero, for one row.
#pragma once

#include "_base/src/simd.h"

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

// Pool adjacent violators: takes runs from the left, and keeps their means in order.
template <class T>
class Pools {
 public:
  explicit Pools(Pool* stack) : bottom_(stack), top_(stack) {}

  ESOC_INLINE void Push(Pool run) {
    if (open_.sum * run.count < run.sum * open_.count) {
      open_ = Merge<T>(open_, run);
      while (top_->sum * open_.count < open_.sum * top_->count)
        open_ = Merge<T>(*top_--, open_);
    } else {
      *++top_ = open_;
      open_ = run;
    }
  }

  // Writes the first p of the entries that end at `stop`; x has a vector of room before it.
  // It goes from the right, with a running maximum so that rounding cannot break the order.
  ESOC_INLINE void Write(const T* z, int64_t stop, int64_t p, double factor, T* x) {
    *++top_ = open_;
    T level = 0;
    for (; top_ != bottom_ + 1; --top_) {
      const int64_t start = stop - int64_t(top_->count);
      if (start < p) {
        level =
            Max(level, top_->count == 1 ? z[start] : T(top_->sum / top_->count * factor));
        for (int64_t i = Min(stop, p); i > start; i -= kLanes<T>)
          Store(Splat(level), x + i - kLanes<T>);
      }
      stop = start;
    }
  }

 private:
  Pool *const bottom_, *top_;
  Pool open_{kInfinity<double>, 0, 1};  // never violated; it becomes bottom_[1]
};

// The working space for rows of p entries.
struct PoolSpace {
  Pool* stack;
  double* sums;
  int32_t* ends;

  static size_t Bytes(int64_t p) { return (p + 3) * (sizeof(Pool) + 16); }
  PoolSpace(void* memory, int64_t p)
      : stack((Pool*)memory),
        sums((double*)(stack + p + 3)),
        ends((int32_t*)(sums + p + 3)) {}
};

// Whether to pool an entry is as hard to predict as a coin. But after the mean is taken
// from every entry, a pool can end only where the running sum is the highest so far, seen
// from the left or from the right. Noisy data has few such places, and finding them takes
// no branch. Returns false if the row is not finite, or has entries too unlike for one sum.
ESOC_INLINE bool PushRuns(const float* z, int32_t p, Pools<float>& pools, PoolSpace space) {
  using V = Vector<float>;
  constexpr int L = kLanes<float>;
  V total{}, size{};
  for (int32_t i = 0; i < p; i += L) {
    const V v = Where(LaneNumbers<float>() < p - i, Load(z + i));
    total += v;
    size += Max(v, -v);
  }
  const auto add = [](V a, V b) ESOC_LAMBDA { return a + b; };
  const double mean = ReduceLanes<float>(total, add)[0] / p,
               sizes = ReduceLanes<float>(size, add)[0];
  if (!(sizes < kInfinity<double>)) return false;

  double* const sums = space.sums;
  int32_t *const rising = space.ends, *const falling = rising + p + 1, count = 0, back = 0;
  const double margin = sizes * p * 0x1p-50;  // covers the rounding of the sums
  double sum = sums[0] = 0, highest = -margin;
  for (int32_t i = 0; i < p; ++i) {
    sums[i + 1] = sum += z[i] - mean;
    rising[count] = i + 1;
    count += sum >= highest;
    highest = Max(highest, sum - margin);
  }
  highest = -kInfinity<double>;
  for (int32_t i = p, peak = count ? rising[count - 1] : 0; i > peak; --i) {
    falling[back] = i;
    back += sums[i] >= highest;
    highest = Max(highest, sums[i] - margin);
  }
  while (back > 0) rising[count++] = falling[--back];

  for (int32_t k = 0, start = 0; k < count; start = rising[k++]) {
    const int32_t length = rising[k] - start;
    double run = (sums[rising[k]] - sums[start]) + mean * length;
    if (__builtin_expect(!(__builtin_fabs(run) > margin * 0x1p26), 0)) {  // too few digits
      run = 0;
      for (int32_t i = start; i < rising[k]; ++i) run += z[i];
    }
    pools.Push({run, 0, double(length)});
  }
  return true;
}

// Writes x, or returns false for a bad row. The norm of w is r * unscale, and `lift`
// multiplies each mean. Both arrays have a vector of room at either end.
template <class T>
bool PoolRow(const T* z, int64_t p, double r, double unscale, T lift, PoolSpace space,
             T* x) {
  if (!(r < kInfinity<double>)) return false;
  Pools<T> pools(space.stack);
  if constexpr (sizeof(T) == 4) {
    if (PushRuns(z, int32_t(p), pools, space)) {
      pools.Push({r * unscale, 0, 1});
      pools.Write(z, p + 1, p, lift, x);
      return true;
    }
  }
  int64_t begin = 0, end = p;
  while (begin < p && z[begin] == kInfinity<T>) ++begin;  // masked
  double largest = r * unscale;
  for (int64_t i = begin; i < p; ++i) {
    if (!(z[i] < kInfinity<T>)) return false;
    if (z[i] == -kInfinity<T> && end == p) end = i;  // it pulls the rest to zero
    largest = Max<double>(largest, __builtin_fabs(z[i]));
  }
  const bool huge = sizeof(T) == 8 && largest > 0x1p800;
  const double shrink = huge ? 0x1p-128 : 1;
  for (int64_t i = begin; i < end; ++i) pools.Push({z[i] * shrink, 0, 1});
  if (end == p) pools.Push({r * shrink * unscale, 0, 1});
  pools.Write(z, end + (end == p), p, lift / shrink, x);
  for (int64_t i = 0; i < begin; ++i) x[i] = kInfinity<T>;
  for (int64_t i = end; i < p; ++i) x[i] = 0;
  return true;
}

}  // namespace
}  // namespace esoc
