// Vectors of ESOC_VECTOR_BYTES bytes.
//
// The kernel's headers keep to an unnamed namespace and call no inline library code:
// the linker could otherwise hand a function compiled for AVX-512 to the baseline.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__SANITIZE_ADDRESS__)  // instrumenting every inlined copy takes minutes
#define ESOC_LAMBDA
#else
#define ESOC_LAMBDA __attribute__((always_inline))
#endif
#define ESOC_INLINE inline ESOC_LAMBDA

namespace esoc {
namespace {

template <class T>
struct Number;

template <>
struct Number<float> {
  using Bits = int32_t;
  static constexpr int kMantissaBits = 23, kBias = 127, kMaxScaleExponent = 100;
  static constexpr float kEpsilon = 0x1p-23f, kMaxSlope = 0x1p30f;
};

template <>
struct Number<double> {
  using Bits = int64_t;
  static constexpr int kMantissaBits = 52, kBias = 1023, kMaxScaleExponent = 900;
  static constexpr double kEpsilon = 0x1p-52, kMaxSlope = 0x1p300;
};

template <class T, int kCount>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kCount * sizeof(T))));
};

template <class T>
constexpr int kLanes = ESOC_VECTOR_BYTES / sizeof(T);
template <class T>
using Vector = typename VectorOf<T, kLanes<T>>::Type;
template <class T>
using Mask = Vector<typename Number<T>::Bits>;

template <class T>
constexpr T kInfinity = __builtin_inf();
template <class T>
constexpr T kNan = __builtin_nan("");

template <class T>
ESOC_INLINE Vector<T> Splat(T value) {
  return value - Vector<T>{};  // unlike a sum, keeps the sign of zero and folds away
}

// A NaN in `a` comes through.
template <class V>
ESOC_INLINE V Max(V a, V b) {
  return b > a ? b : a;
}
template <class V>
ESOC_INLINE V Min(V a, V b) {
  return b < a ? b : a;
}

template <class T>
ESOC_INLINE Vector<T> Sqrt(Vector<T> v) {
  for (int i = 0; i < kLanes<T>; ++i) {
    v[i] = sizeof(T) == 4 ? __builtin_sqrtf(v[i]) : __builtin_sqrt(v[i]);
  }
  return v;
}

template <class M>
ESOC_INLINE bool Any(M mask) {
#if defined(__x86_64__) && ESOC_VECTOR_BYTES == 64
  return _mm512_movepi32_mask((__m512i)mask);
#elif defined(__x86_64__) && ESOC_VECTOR_BYTES == 32
  return _mm256_movemask_ps((__m256)mask);
#elif defined(__x86_64__)
  return _mm_movemask_ps((__m128)mask);
#else
  const auto halves = (Vector<int64_t>)mask;
  return halves[0] | halves[1];
#endif
}

template <class Pattern, class T, size_t... kLane>
ESOC_INLINE Vector<T> ShuffleLanes(Vector<T> a, Vector<T> b,
                                   std::index_sequence<kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::Source(kLane, kLanes<T>)...);
#else
  return __builtin_shuffle(a, b, Mask<T>{Pattern::Source(kLane, kLanes<T>)...});
#endif
}

// Lane i of the result is lane Pattern::Source(i) of a and b laid end to end.
template <class Pattern, class T>
ESOC_INLINE Vector<T> Shuffle(Vector<T> a, Vector<T> b) {
  return ShuffleLanes<Pattern, T>(a, b, std::make_index_sequence<kLanes<T>>{});
}

template <int kDistance>
struct Swap {
  static constexpr int Source(int lane, int) { return lane ^ kDistance; }
};

// Combines all lanes, and leaves the result in each.
template <class T, int kDistance = kLanes<T> / 2, class Combine>
ESOC_INLINE Vector<T> ReduceLanes(Vector<T> v, Combine combine) {
  v = combine(v, Shuffle<Swap<kDistance>, T>(v, v));
  if constexpr (kDistance > 1) v = ReduceLanes<T, kDistance / 2>(v, combine);
  return v;
}

}  // namespace
}  // namespace esoc
