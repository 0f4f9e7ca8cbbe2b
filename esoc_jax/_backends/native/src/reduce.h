// Sums and norms of rows, accurate at any length and scale.
#pragma once

#include "simd.h"

namespace esoc {
namespace {

template <class T, int kCount>
struct Sums {
  Vector<T> of[kCount];

  ESOC_INLINE Sums operator+(Sums other) const {
    for (int i = 0; i < kCount; ++i) other.of[i] += of[i];
    return other;
  }
};

constexpr int64_t kSumBlock = 32;

template <class S, class Add>
ESOC_INLINE S SumBlock(int64_t i, int64_t end, const Add& add) {
  S a{}, b{}, c{}, d{};
  for (; i + 4 <= end; i += 4) add(i, a), add(i + 1, b), add(i + 2, c), add(i + 3, d);
  a = (a + b) + (c + d);
  for (; i < end; ++i) add(i, a);
  return a;
}

// Pairwise, so that the error grows with the logarithm of the length.
template <class S, class Add>
S SumHalves(int64_t begin, int64_t end, const Add add) {
  if (end - begin <= kSumBlock) return SumBlock<S>(begin, end, add);
  const int64_t middle = begin + ((end - begin) / kSumBlock + 1) / 2 * kSumBlock;
  return SumHalves<S>(begin, middle, add) + SumHalves<S>(middle, end, add);
}

// `add(i, sums)` adds the terms of vector i to kCount running sums.
template <class Layout, int kCount, class Add>
ESOC_INLINE auto SumRows(int64_t vectors, Add add) {
  using S = Sums<typename Layout::Real, kCount>;
  S sums{};
  if (vectors < 4) {
    for (int64_t i = 0; i < vectors; ++i) add(i, sums);
  } else if (vectors <= kSumBlock) {
    sums = SumBlock<S>(0, vectors, add);
  } else {
    sums = SumHalves<S>(0, vectors, add);
  }
  for (auto& sum : sums.of) sum = Layout::Sum(sum);
  return sums;
}

// The norm of w is value / scale, and scale is a power of two.
template <class T>
struct Norm {
  Vector<T> value;
  Vector<T> scale;
  Vector<T> unscale;
};

template <class Layout, class T = typename Layout::Real>
ESOC_INLINE Norm<T> ScaledNorm(const Vector<T>* w, int64_t vectors) {
  using V = Vector<T>;
  using N = Number<T>;
  const V one = Splat<T>(1);
  V squares = SumRows<Layout, 1>(vectors, [=](int64_t i, auto& sums) ESOC_LAMBDA {
                sums.of[0] += w[i] * w[i];
              }).of[0];
  const Mask<T> extreme = (squares < T(0x1p-40)) | (squares > T(0x1p40));
  if (!Any(extreme)) return {Sqrt<T>(squares), one, one};

  V largest{};
  for (int64_t i = 0; i < vectors; ++i) largest = Max(largest, Max(w[i], -w[i]));
  Mask<T> exponent = ((Mask<T>)Layout::Largest(largest) >> N::kMantissaBits) - N::kBias;
  const Mask<T> bound = Mask<T>{} + N::kMaxScaleExponent;
  exponent = Min(Max(exponent, -bound), bound) & extreme;
  const V scale = (V)((N::kBias - exponent) << N::kMantissaBits);
  squares = SumRows<Layout, 1>(vectors, [=](int64_t i, auto& sums) ESOC_LAMBDA {
              sums.of[0] += (w[i] * scale) * (w[i] * scale);
            }).of[0];
  return {Sqrt<T>(squares), scale, (V)((N::kBias + exponent) << N::kMantissaBits)};
}

}  // namespace
}  // namespace esoc
