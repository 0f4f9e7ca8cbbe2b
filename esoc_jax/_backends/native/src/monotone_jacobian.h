// The monotone projection's Jacobian times a tangent, as in monotone/jacobian.py.
//
// Within each pool of (z, |w|) the tangent is averaged, and at zero it is dropped.
#pragma once

#include "long_row.h"
#include "strip.h"

namespace esoc {
namespace {

// What a row's pools are, apart from the ties in x.
template <class T>
struct Pooling {
  using V = Vector<T>;
  V scale, per_r, dr, ratio;
  Mask<T> inside;

  template <class Rows, class Field>
  ESOC_INLINE Pooling(const Rows& rows, int tile, const Norm<T>& norm, const Field& x,
                      V last, const Field& dw)
      : scale(norm.scale) {
    const V one = Splat<T>(1);
    const auto changes = [=](V z, V x) ESOC_LAMBDA {
      return Sums<T, 2>{Where(x != z, one), Where((x == 0) & (z != 0), one)};
    };
    const auto product = [&](V w, V dw)
                             ESOC_LAMBDA { return Sums<T, 1>{(w * scale) * dw}; };
    const Sums<T, 2> counts = rows.Fold(tile, changes, rows.input.z, x);
    per_r = 1 / (norm.value > 0 ? norm.value : one);
    dr = rows.Fold(tile, product, rows.input.w, dw).of[0] * per_r;
    ratio = last * scale >= norm.value ? one : last * scale / norm.value;
    // At w = 0 a last entry held at zero also holds u there.
    ratio = Where(~((last == 0) & (counts.of[1] > 0)), ratio);
    inside = (counts.of[0] == 0) & (ratio == 1);
  }

  ESOC_INLINE V ZeroOrNan() const { return 0 * ratio; }
  ESOC_INLINE V Radial(V average) const {
    return (Where(ratio > 0, average) - ratio * dr) * per_r;
  }
};

template <class T>
class MonotoneProduct {
 public:
  using V = Vector<T>;
  using M = Mask<T>;
  static constexpr int L = kLanes<T>, G = kGroup<T>;

  // dx for each row of a strip, and a tile of counts.
  static size_t ScratchBytes(const Task& task, int64_t rows) {
    return (rows + (rows > 1) * L) * Padded(task.p) * sizeof(T);
  }

  MonotoneProduct(const Task& task, int64_t rows, void* scratch)
      : p_(task.p), dx_(static_cast<T*>(scratch)), counts_((V*)(dx_ + rows * Padded(p_))) {}

  void operator()(Strip<T>& strip) const {
    const auto projected = strip.Read(strip.task.projected, 0).z;
    const auto tangent = strip.Read(strip.task.tangent, 0);
    V *const x = strip.columns(), *const d = x + p_ + G, for_w[kForW][Strip<T>::kMaxTiles];
    Norm<T> norms[Strip<T>::kMaxTiles];
    NormsOfW(strip, norms);
    for (int tile = 0; tile < strip.tiles; ++tile) {
      strip.Transpose(projected, tile, x, kItself);
      strip.Transpose(tangent.z, tile, d, kItself);
      const Pooling<T> pooling(strip, tile, norms[tile], projected, x[p_ - 1], tangent.w);
      const auto ties = [&](int64_t i) ESOC_LAMBDA {  // with the next entry
        return (x[i] == x[i + 1]) & (x[i] < kInfinity<T>)&~pooling.inside;
      };
      // Each pool's sum grows from the left, and its mean spreads back from the right.
      V sum = d[0], count = counts_[0] = Splat<T>(1);
      for (int64_t i = 1; i < p_; ++i) {
        const M joins = ties(i - 1);
        d[i] = sum = Where(joins, sum) + d[i];
        counts_[i] = count = Where(joins, count) + 1;
      }
      const M last_joins = pooling.ratio < 1;
      V mean = (Where(last_joins, sum) + pooling.dr) / (Where(last_joins, count) + 1);
      SetForW(pooling, mean, for_w, tile);
      for (int64_t i = p_ - 1; i >= 0; --i) {
        mean = (i == p_ - 1 ? last_joins : ties(i)) ? mean : d[i] / counts_[i];
        d[i] = Where((x[i] > 0) | pooling.inside, mean) + pooling.ZeroOrNan();
      }
      // The last group spills into the next row, so it goes first.
      for (int64_t i = (p_ - 1) / G * G; i >= 0; i -= G)
        StoreColumns(d + i, dx_ + tile * L * p_ + i, p_);
    }
    Finish(strip, {dx_, p_, p_, 0}, tangent.w, for_w);
  }

  void operator()(LongRow<T>& row) const {
    const auto projected = row.Read(row.task.projected, kInfinity<T>).z;
    const auto tangent = row.Read(row.task.tangent, 0);
    const T *const x = (const T*)projected.data, *const dz = (const T*)tangent.z.data;
    Norm<T> norm;
    NormsOfW(row, &norm);
    const Pooling<T> pooling(row, 0, norm, projected, Splat(At(x, p_ - 1)), tangent.w);
    const T zero_or_nan = pooling.ZeroOrNan()[0];
    const bool inside = pooling.inside[0], last_joins = pooling.ratio[0] < 1;
    T last_mean = pooling.dr[0];
    for (int64_t start = 0, stop; start < p_; start = stop) {
      const T level = At(x, start);
      stop = inside || !(level < kInfinity<T>) ? start + 1 : EndOfPool(x, start, level);
      T mean = stop == start + 1 ? At(dz, start) : Sum(dz + start, stop - start);
      if (stop == p_ && last_joins) {
        last_mean = mean = (mean + pooling.dr[0]) / T(stop - start + 1);
      } else if (stop > start + 1) {
        mean /= T(stop - start);
      }
      const V dx = Splat((level > 0 || inside ? mean : 0) + zero_or_nan);
      for (int64_t i = start; i < stop; i += L) Store(dx, dx_ + i);
    }
    V for_w[kForW][1];
    SetForW(pooling, Splat(last_mean), for_w, 0);
    Finish(row, {(char*)dx_, kPlain<T>, p_, Load(dx_ + p_ / L * L)}, tangent.w, for_w);
  }

 private:
  enum { kScale, kRatio, kRadial, kForW };

  static int64_t Padded(int64_t p) { return (p / L + 2) * L; }

  static ESOC_INLINE T At(const T* array, int64_t i) {
    T value;
    std::memcpy(&value, (const char*)(array + i), sizeof value);
    return value;
  }

  // x never rises, so a pool reaches as far as its level is found.
  ESOC_INLINE int64_t EndOfPool(const T* x, int64_t start, T level) const {
    int64_t stop = start + 1;
    while (stop + L <= p_ && At(x, stop + L - 1) == level) stop += L;
    while (stop < p_ && At(x, stop) == level) ++stop;
    return stop;
  }

  static T Sum(const T* terms, int64_t count) {
    constexpr int64_t kPairwiseFrom = 32 * L;
    if (count > kPairwiseFrom) {
      return Sum(terms, count / 2) + Sum(terms + count / 2, count - count / 2);
    }
    Sums<T, 1> sum;
    int64_t i = 0;
    for (; i + L <= count; i += L) sum.of[0] += Load(terms + i);
    T total = AcrossLanes<T>(sum).of[0][0];
    for (; i < count; ++i) total += At(terms, i);
    return total;
  }

  template <int kTiles>
  static ESOC_INLINE void SetForW(const Pooling<T>& pooling, V last_mean,
                                  V (&for_w)[kForW][kTiles], int tile) {
    for_w[kScale][tile] = pooling.scale;
    for_w[kRatio][tile] = pooling.ratio;
    for_w[kRadial][tile] = pooling.Radial(last_mean);
  }

  template <class Rows>
  static void Finish(Rows& rows, const typename Rows::Field& dx,
                     const typename Rows::Field& dw, V (&for_w)[kForW][Rows::kMaxTiles]) {
    const auto of_w = [](const V* row, V w, V dw) ESOC_LAMBDA {
      return row[kRatio] * dw + (w * row[kScale]) * row[kRadial];
    };
    rows.Write(rows.task.primal, [&](const auto& out) ESOC_LAMBDA {
      rows.Map(out.z, for_w, [](const V*, V dx) ESOC_LAMBDA { return dx; }, dx);
      rows.Map(out.w, for_w, of_w, rows.input.w, dw);
    });
  }

  const int64_t p_;
  T* const dx_;
  V* const counts_;
};

}  // namespace
}  // namespace esoc
