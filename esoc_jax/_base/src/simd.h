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

#if defined(ESOC_SANITIZE)  // instrumenting every inlined copy takes minutes
#define ESOC_LAMBDA
#else
#define ESOC_LAMBDA __attribute__((always_inline))
#endif
#define ESOC_INLINE inline ESOC_LAMBDA

// Names an x86 intrinsic at this width.
#if defined(__x86_64__) && ESOC_VECTOR_BYTES == 64
#define ESOC_X86(name) _mm512_##name
#elif defined(__x86_64__) && ESOC_VECTOR_BYTES == 32
#define ESOC_X86(name) _mm256_##name
#elif defined(__x86_64__)
#define ESOC_X86(name) _mm_##name
#endif

namespace esoc {
namespace {

constexpr auto kItself = [](auto v) ESOC_LAMBDA { return v; };

template <class T>
struct Number;

template <>
struct Number<float> {
  using Bits = int32_t;
  static constexpr int kMantissaBits = 23, kBias = 127, kMaxScaleExponent = 100;
  static constexpr float kEpsilon = 0x1p-23f, kMaxSlope = 0x1p30f, kMaxScale = 0x1p24f;
  static constexpr float kSmallest = 0x1p-126f;
};

template <>
struct Number<double> {
  using Bits = int64_t;
  static constexpr int kMantissaBits = 52, kBias = 1023, kMaxScaleExponent = 900;
  static constexpr double kEpsilon = 0x1p-52, kMaxSlope = 0x1p300, kMaxScale = 0x1p200;
  static constexpr double kSmallest = 0x1p-1022;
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

// These two ask for no alignment.
template <class T>
ESOC_INLINE Vector<T> Load(const T* from) {
  Vector<T> v;
  std::memcpy(&v, (const char*)from, sizeof v);
  return v;
}
template <class T>
ESOC_INLINE void Store(Vector<T> v, T* to) {
  typedef Vector<T> Unaligned __attribute__((aligned(1)));
  *(Unaligned*)to = v;  // unlike memcpy, this cannot change a pointer or a count
}

// Stores the first `count` lanes, or all if that is more, and touches nothing else.
template <class T>
ESOC_INLINE void StoreFirst(Vector<T> v, T* to, int count) {
  constexpr int L = kLanes<T>;
  count = count < L ? count : L;
#if defined(ESOC_X86) && ESOC_VECTOR_BYTES == 64
  _mm512_mask_storeu_ps(to, __mmask16((1u << count * (16 / L)) - 1), (__m512)v);
#elif defined(ESOC_X86) && ESOC_VECTOR_BYTES == 32
  const Mask<float> words = Mask<float>{0, 1, 2, 3, 4, 5, 6, 7} < count * (8 / L);
  _mm256_maskstore_ps((float*)to, (__m256i)words, (__m256)v);
#else
  for (int i = 0; i < L; ++i) {
    if (i < count) std::memcpy((char*)(to + i), (const T*)&v + i, sizeof(T));
  }
#endif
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

#if defined(ESOC_X86) && ESOC_VECTOR_BYTES < 64  // compilers often miss these instructions
ESOC_INLINE Vector<float> Max(Vector<float> a, Vector<float> b) {
  return ESOC_X86(max_ps)(b, a);
}
ESOC_INLINE Vector<float> Min(Vector<float> a, Vector<float> b) {
  return ESOC_X86(min_ps)(b, a);
}
ESOC_INLINE Vector<double> Max(Vector<double> a, Vector<double> b) {
  return ESOC_X86(max_pd)(b, a);
}
ESOC_INLINE Vector<double> Min(Vector<double> a, Vector<double> b) {
  return ESOC_X86(min_pd)(b, a);
}
#endif

template <class M, class V>
ESOC_INLINE V Where(M mask, V v) {
  return (V)(mask & (M)v);
}

template <class T>
ESOC_INLINE Vector<T> Sqrt(Vector<T> v) {
#if defined(ESOC_X86) && ESOC_VECTOR_BYTES < 64
  if constexpr (sizeof(T) == 4) return ESOC_X86(sqrt_ps)(v);
  if constexpr (sizeof(T) == 8) return ESOC_X86(sqrt_pd)(v);
#endif
  for (int i = 0; i < kLanes<T>; ++i) {
    v[i] = sizeof(T) == 4 ? __builtin_sqrtf(v[i]) : __builtin_sqrt(v[i]);
  }
  return v;
}

// 0, 1, 2 and so on.
template <class T>
ESOC_INLINE Mask<T> LaneNumbers() {
  Mask<T> numbers{};
  for (int i = 0; i < kLanes<T>; ++i) numbers[i] = i;
  return numbers;
}

// Moves the 32-bit words of v: word i of the result is word sources[i].
template <class V>
ESOC_INLINE V PermuteWords(V v, Mask<float> sources) {
#if defined(ESOC_X86) && ESOC_VECTOR_BYTES == 64
  return (V)_mm512_maskz_permutexvar_ps(-1, (__m512i)sources, (__m512)v);
#elif defined(ESOC_X86) && ESOC_VECTOR_BYTES == 32
  return (V)_mm256_permutevar8x32_ps((__m256)v, (__m256i)sources);
#else
  const auto words = (Mask<float>)v;
  return (V)Mask<float>{words[sources[0]], words[sources[1]], words[sources[2]],
                        words[sources[3]]};
#endif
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

// Calls visit(i) for each i below kCount, with i as a constant.
template <class Visit, int... kIndex>
ESOC_INLINE void Unroll([[maybe_unused]] Visit visit,
                        std::integer_sequence<int, kIndex...>) {
  (visit(std::integral_constant<int, kIndex>{}), ...);
}
template <int kCount, class Visit>
ESOC_INLINE void Unroll(Visit visit) {
  Unroll(visit, std::make_integer_sequence<int, kCount>{});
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
