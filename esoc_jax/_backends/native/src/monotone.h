// The projection onto x_1 >= ... >= x_p >= |u|, and onto its dual.
#pragma once

#include "long_row.h"
#include "pools.h"
#include "project.h"
#include "strip.h"

namespace esoc {
namespace {

constexpr int kMaxColumnsCompared = 56;

// For a few columns, with no branch: x_i is the least over j <= i of the greatest mean
// of a run that starts at j. Returns the lanes that are too extreme for this.
template <class T>
ESOC_INLINE Mask<T> CompareAllMeans(const Vector<T>* z, int p, const Norm<T>& norm, T lift,
                                    const T* reciprocals, Vector<T>* x) {
  using V = Vector<T>;
  Mask<T> tame = (norm.scale == 1) & (norm.value < kInfinity<T>);
  V least = Splat(kInfinity<T>);
  for (int j = 0; j < p; ++j) {
    tame &= Max(z[j], -z[j]) < T(0x1p60);
    V offset{}, rise = Splat(-kInfinity<T>);  // from z[j], so that ties stay exact
    for (int k = j + 1; k < p; ++k) {
      offset += z[k] - z[j];
      rise = Max(rise, offset * reciprocals[k - j]);
    }
    rise = Max(rise, (offset + (norm.value - z[j])) * reciprocals[p - j]);
    x[j] = least = Min(least, Max(V{}, Max(z[j], (z[j] + rise) * lift)));
  }
  return ~tame;
}

template <class T>
class Monotone {
 public:
  using V = Vector<T>;
  static constexpr int L = kLanes<T>;

  // One row of z, x for each row of a strip, and the pools.
  static size_t ScratchBytes(const Task& task, int64_t rows) {
    return (2 + rows) * Padded(task.p) * sizeof(T) + PoolSpace::Bytes(task.p);
  }

  Monotone(const Task& task, int64_t rows, void* scratch)
      : p_(task.p),
        dual_(task.negate),
        lift_(dual_ ? 1 + 3 * Number<T>::kEpsilon : 1),  // projection.py says why
        z_(static_cast<T*>(scratch)),
        x_(z_ + Padded(p_) + L),
        space_(z_ + (2 + rows) * Padded(p_), p_) {
    for (int k = 0; k <= kMaxColumnsCompared; ++k) reciprocals_[k] = T{1} / (k + 1);
  }

  void operator()(Strip<T>& strip) const {
    constexpr int G = kGroup<T>;
    const auto z = strip.input.z;
    const int64_t stride = p_;
    Norm<T> norms[Strip<T>::kMaxTiles];
    V last[Strip<T>::kMaxTiles];
    NormsOfW(strip, norms);
    for (int tile = 0; tile < strip.tiles; ++tile) {
      T* const x = x_ + tile * L * stride;
      Mask<T> left = ~Mask<T>{};
      if (p_ <= kMaxColumnsCompared) {
        V *const columns = strip.columns(), *const fits = columns + p_ + G;
        strip.Transpose(z, tile, columns, [&](V v) ESOC_LAMBDA { return dual_ ? -v : v; });
        left = CompareAllMeans<T>(columns, int(p_), norms[tile], lift_, reciprocals_, fits);
        last[tile] = fits[p_ - 1];
        // The last group spills into the next row, so it goes first.
        for (int64_t i = (p_ - 1) / G * G; i >= 0; i -= G)
          StoreColumns(fits + i, x + i, stride);
      }
      for (int lane = 0; lane < L && Any(left); ++lane) {
        if (!left[lane]) continue;
        T* const row = x + lane * stride;
        const V before = Load(row - L);
        Fit(z.data + (tile * L + lane) * z.stride, norms[tile], lane, row);
        Store(before, row - L);
        last[tile][lane] = row[p_ - 1];
      }
    }
    Finish(strip, norms, last, {x_, stride, p_, 0});
  }

  void operator()(LongRow<T>& row) const {
    Norm<T> norm;
    NormsOfW(row, &norm);
    Decode(row.input.z.storage, row.input.z.data, p_, z_);
    Fit(z_, norm, 0, x_);
    const V last = Splat(x_[p_ - 1]);
    Finish(row, &norm, &last, {(char*)x_, kPlain<T>, p_, Load(x_ + p_ / L * L)});
  }

 private:
  static int64_t Padded(int64_t p) { return (p / L + 2) * L; }

  void Fit(const T* z, const Norm<T>& norm, int lane, T* x) const {
    for (int64_t i = 0; i < p_; i += L) Store(dual_ ? -Load(z + i) : Load(z + i), z_ + i);
    if (PoolRow(z_, p_, norm.value[lane], norm.unscale[lane], lift_, space_, x)) return;
    for (int64_t i = 0; i < p_; ++i) x[i] = kNan<T>;
  }

  template <class Rows>
  void Finish(Rows& rows, const Norm<T>* norms, const V* last,
              const typename Rows::Field& x) const {
    const V one = Splat<T>(1);
    V ratio[1][Rows::kMaxTiles];
    for (int i = 0; i < rows.tiles; ++i) {
      const V t = last[i] * norms[i].scale,
              kept = t >= norms[i].value ? one : t / norms[i].value;
      ratio[0][i] = dual_ ? one - kept : kept;
    }
    rows.Write(dual_ ? rows.task.dual : rows.task.primal, [&](const auto& out) {
      rows.Map(
          out.z, ratio,
          [dual = dual_](const V*, V x, V z)
              ESOC_LAMBDA { return dual ? Where(x != -z, x + z) : x; },
          x, rows.input.z);
      ScaleW(rows, out.w, ratio);
    });
  }

  const int64_t p_;
  const bool dual_;
  const T lift_;
  T *const z_, *const x_;
  const PoolSpace space_;
  T reciprocals_[kMaxColumnsCompared + 1];
};

}  // namespace
}  // namespace esoc
