// A family's factors in a block that has too few rows for a tile. They share tiles, with a
// factor in each lane, and are padded to one size.
#pragma once

#include "factor_block.h"

namespace esoc {
namespace {

template <class T>
class SideBySide {
 public:
  SideBySide(Block<T>& block, const Family& family)
      : block_(block),
        family_(family),
        factors_(block.task.factors + family.first_factor),
        width_(family.p + family.q),
        capacity_(L * Min(Max(kNumbersAtOnce / (L * width_), 1), kMaxTiles)) {
    for (int i = 0; family.p > 1 && i < family.factors; ++i) {
      if (factors_[i].p != family.p) split_ = family.p;
    }
  }

  void SolveAll() {
    for (int i = 0; i < family_.factors;) {
      const int run = RunLength(i);
      if (run >= L) {
        SolveRun(factors_[i].start, run / L);
        i += run / L * L;
        continue;
      }
      for (const int end = i + Max(run, 1); i < end; ++i) {
        for (int row = 0; row < block_.rows; ++row) {
          Place(factors_[i], row);
          if (count_ == capacity_) SolvePlaced();
        }
      }
    }
    while (count_ % L) Place(factors_[0], 0);  // an idle lane solves this one again
    if (count_) SolvePlaced();
  }

 private:
  using V = Vector<T>;
  static constexpr int L = kLanes<T>, G = kGroup<T>, kMaxTiles = Lanes<T>::kMaxTiles;
  static constexpr int kNumbersAtOnce = 1 << 11;

  // Where each factor, or its z or w, begins in the block, and how long it is.
  struct Parts {
    int32_t starts[kMaxTiles * L];
    typename Number<T>::Bits lengths[kMaxTiles * L];
  };

  // How many factors from this one on adjoin, and need no padding.
  int RunLength(int first) const {
    const int most = Min(capacity_, family_.factors - first), width = width_;
    int run = 0;
    for (int start = factors_[first].start; run < most; ++run, start += width) {
      const Factor factor = factors_[first + run];
      if (factor.start != start || factor.p + factor.q != width) break;
    }
    return run;
  }

  // Such factors are the rows of tiles, and need no gathering.
  void SolveRun(int start, int tiles) {
    const FactorColumns<T> all = block_.ColumnsOf(tiles, width_, width_);
    T* const rows = block_.Scratch(Block<T>::kWork);
    for (int64_t row = 0; row < block_.rows; ++row) {
      const int64_t first = row * block_.width + start;
      block_.Prefetch(tiles * L * width_);
      const T* const slopes = block_.slopes + row * block_.slope_step + start;
      block_.Transpose(first, family_.is_sloped ? slopes : nullptr, tiles, all);
      block_.Solve(family_, family_.p, family_.q, all);
      ToRows(all.result(), width_, tiles, rows);
      std::memcpy(block_.output + first, rows, tiles * width_ * sizeof(V));
    }
  }

  ESOC_INLINE void Place(Factor factor, int row) {
    const int start = row * int(block_.width) + factor.start, taken = split_ ? factor.p : 0;
    const int lane = count_++;
    first_.starts[lane] = start;
    first_.lengths[lane] = slopes_.lengths[lane] = factor.p;
    second_.starts[lane] = start + taken;
    second_.lengths[lane] = factor.p + factor.q - taken;
    slopes_.starts[lane] = row * block_.slope_step + factor.start;
  }

  void SolvePlaced() {
    const T mask = family_.kind == Kind::kExtendedDual ? -kInfinity<T> : kInfinity<T>;
    const int tiles = count_ / L, rest = width_ - split_;
    const FactorColumns<T> all = block_.ColumnsOf(tiles, width_, width_);
    for (int i = 0; i < tiles; ++i) {
      const FactorColumns<T> own = all.From(i * width_);
      const auto gather = [&](const T* numbers, T fill, V* to) ESOC_LAMBDA {
        if (split_) Gather(numbers, first_, i, split_, fill, to);
        Gather(numbers, second_, i, rest, 0, to + split_);
      };
      block_.Prefetch(L * width_);
      gather(block_.input, mask, own.point);
      if (own.tangent) gather(block_.change, 0, own.tangent);
      if (family_.is_sloped) Gather(block_.slopes, slopes_, i, family_.p, 1, own.slopes);
    }
    block_.Solve(family_, family_.p, family_.q, all);
    for (int i = 0; i < tiles; ++i) {
      if (split_) Scatter(all.result() + i * width_, first_, i, split_);
      Scatter(all.result() + i * width_ + split_, second_, i, rest);
    }
    count_ = 0;
  }

  static void Gather(const T* numbers, const Parts& parts, int tile, int width, T fill,
                     V* to) {
    const int32_t* const starts = parts.starts + tile * L;
    GatherColumns<T>([=](int k) ESOC_LAMBDA { return numbers + starts[k]; }, width, to);
    const Mask<T> lengths = Load(parts.lengths + tile * L);
    for (int i = width - 1; i >= 0 && Any(lengths <= i); --i)
      to[i] = lengths > i ? to[i] : Splat(fill);
  }

  void Scatter(const V* columns, const Parts& parts, int tile, int width) const {
    T *const rows = block_.Scratch(Block<T>::kWork), *const output = block_.output;
    const int pitch = (width + G - 1) / G * G;
    ToRows(columns, pitch, 1, rows);
    for (int k = 0; k < L; ++k) {
      const int factor = tile * L + k;
      CopyFew(rows + k * pitch, output + parts.starts[factor], int(parts.lengths[factor]));
    }
  }

  Block<T>& block_;
  const Family family_;
  const Factor* const factors_;
  const int width_, capacity_;
  // Unless the factors differ in p, z and w move together, and the first part is empty.
  int split_ = 0, count_ = 0;
  Parts first_, second_, slopes_;
};

}  // namespace
}  // namespace esoc
