// Moves numbers between their stored format and the one they are computed in.
#pragma once

#include "_base/src/simd.h"
#include "task.h"

namespace esoc {
namespace {

struct BFloat16Codec {
  template <class F, class U>
  static ESOC_INLINE F Decode(U bits) {
    return (F)(bits << 16);
  }
  template <class F, class U>
  static ESOC_INLINE U Encode(F value) {
    const U bits = (U)value;
    const U nearest_even = (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
    return value == value ? nearest_even : U{} + 0x7fc0;
  }
};

// Subnormal halves are normal floats, and are converted by additions that never see a
// subnormal float: XLA's threads flush those to zero.
struct Float16Codec {
  static constexpr uint32_t kRebias = (127 - 15) << 23;
  static constexpr uint32_t kSmallestNormal = (127 - 14) << 23;
  static constexpr uint32_t kOneHalf = (127 - 1) << 23;

  template <class F, class U>
  static ESOC_INLINE F Decode(U bits) {
    const U magnitude = bits & 0x7fff;
    const U shifted = magnitude << 13;
    const U subnormal = (U)((F)(shifted + kSmallestNormal) - 0x1p-14f);
    const U finite = magnitude < 0x0400 ? subnormal : shifted + kRebias;
    return (F)((magnitude < 0x7c00 ? finite : shifted | 0x7f800000) |
               ((bits & 0x8000) << 16));
  }
  template <class F, class U>
  static ESOC_INLINE U Encode(F value) {
    const U magnitude = (U)value & 0x7fffffff;
    // Floats near 0.5 are spaced as subnormal halves are, so the sum does the rounding.
    const U subnormal = (U)((F)magnitude + 0.5f) - kOneHalf;
    const U normal = (magnitude - kRebias + 0xfff + ((magnitude >> 13) & 1)) >> 13;
    const U finite = magnitude < kSmallestNormal ? subnormal : Min(normal, U{} + 0x7c00);
    return (value == value ? finite : U{} + 0x7e00) | (((U)value >> 16) & 0x8000);
  }
};

using Halves = VectorOf<uint16_t, kLanes<float>>::Type;
using Words = Vector<uint32_t>;

template <class Codec>
ESOC_INLINE Vector<float> Widen(Halves halves) {
#if defined(__F16C__) && ESOC_VECTOR_BYTES == 32
  if constexpr (std::is_same_v<Codec, Float16Codec>)
    return _mm256_cvtph_ps((__m128i)halves);
  return Codec::template Decode<Vector<float>>(
      (Words)_mm256_cvtepu16_epi32((__m128i)halves));
#elif defined(__AVX512F__) && ESOC_VECTOR_BYTES == 64
  if constexpr (std::is_same_v<Codec, Float16Codec>)
    return _mm512_maskz_cvtph_ps(-1, (__m256i)halves);
  return Codec::template Decode<Vector<float>>(
      (Words)_mm512_maskz_cvtepu16_epi32(-1, (__m256i)halves));
#else
  return Codec::template Decode<Vector<float>>(__builtin_convertvector(halves, Words));
#endif
}

template <class Codec>
ESOC_INLINE Halves Narrow(Vector<float> value) {
#if defined(__F16C__) && ESOC_VECTOR_BYTES == 32
  if constexpr (std::is_same_v<Codec, Float16Codec>)
    return (Halves)_mm256_cvtps_ph(value, 0);
  const auto words = (__m256i)Codec::template Encode<Vector<float>, Words>(value);
  return (Halves)_mm_packus_epi32(_mm256_castsi256_si128(words),
                                  _mm256_extracti128_si256(words, 1));
#else
#if defined(__AVX512F__) && ESOC_VECTOR_BYTES == 64
  if constexpr (std::is_same_v<Codec, Float16Codec>)
    return (Halves)_mm512_maskz_cvtps_ph(-1, value, 0);
#endif
  return __builtin_convertvector(Codec::template Encode<Vector<float>, Words>(value),
                                 Halves);
#endif
}

constexpr int64_t BytesOf(Storage storage) {
  return storage == Storage::kFloat64 ? 8 : storage == Storage::kFloat32 ? 4 : 2;
}

template <class T>
constexpr Storage kPlain = sizeof(T) == 4 ? Storage::kFloat32 : Storage::kFloat64;

constexpr int64_t kBytesAhead = 2048, kLineBytes = 64;

// Asks for memory that a stream will reach soon. No address can make this fault.
ESOC_INLINE void PrefetchAhead(const void* now, int64_t bytes = kBytesAhead) {
  __builtin_prefetch((const void*)((uintptr_t)now + bytes));
}

template <class Codec>
void DecodeHalves(const char* from, int64_t count, float* to) {
  constexpr int L = kLanes<float>;
  Halves halves;
  for (; count >= L; count -= L, from += sizeof halves, to += L) {
    PrefetchAhead(from);
    std::memcpy(&halves, from, sizeof halves);
    Store(Widen<Codec>(halves), to);
  }
  if (count == 0) return;
  Halves rest{};
  std::memcpy(&rest, from, 2 * count);
  Store(Widen<Codec>(rest), to);
}

template <class Codec>
void EncodeHalves(const float* from, int64_t count, char* to) {
  constexpr int L = kLanes<float>;
  for (; count >= L; count -= L, from += L, to += sizeof(Halves)) {
    PrefetchAhead(to);
    const Halves halves = Narrow<Codec>(Load(from));
    std::memcpy(to, &halves, sizeof halves);
  }
  if (count == 0) return;
  const Halves rest = Narrow<Codec>(Load(from));
  std::memcpy(to, &rest, 2 * count);
}

// These two touch exactly `count` stored numbers, but whole vectors of working ones.
template <class T>
void Decode(Storage storage, const char* from, int64_t count, T* to) {
  if constexpr (sizeof(T) == 4) {
    if (storage == Storage::kFloat16) return DecodeHalves<Float16Codec>(from, count, to);
    if (storage == Storage::kBFloat16) return DecodeHalves<BFloat16Codec>(from, count, to);
  }
  if (count) std::memcpy(to, from, count * sizeof(T));
}

template <class T>
void Encode(Storage storage, const T* from, int64_t count, char* to) {
  if constexpr (sizeof(T) == 4) {
    if (storage == Storage::kFloat16) return EncodeHalves<Float16Codec>(from, count, to);
    if (storage == Storage::kBFloat16) return EncodeHalves<BFloat16Codec>(from, count, to);
  }
  if (count) std::memcpy(to, from, count * sizeof(T));
}

// Fills `count` numbers with copies of the first `period`.
template <class T>
void Repeat(T* numbers, int64_t period, int64_t count) {
  for (int64_t done = period; done < count; done *= 2)
    std::memcpy(numbers + done, numbers, Min(done, count - done) * sizeof(T));
}

// An ordinary store first reads the line that it overwrites. A streaming one does not, but
// leaves nothing in the cache, and is slow unless it fills the line.
#if defined(ESOC_X86)
constexpr bool kCanStream = true;

inline void Stream(const char* from, int64_t bytes, char* to) {
  const int64_t head = Min<int64_t>(-(uintptr_t)to % kLineBytes, bytes);
  const int64_t end = head + (bytes - head) / kLineBytes * kLineBytes;
  if (head) std::memcpy(to, from, head);
  for (int64_t i = head; i < end; i += ESOC_VECTOR_BYTES) {
    ESOC_X86(stream_ps)((float*)(to + i), Load((const float*)(from + i)));
  }
  if (end < bytes) std::memcpy(to + end, from + end, bytes - end);
}

// Other threads may otherwise see streamed stores late.
inline void FinishStreaming() { _mm_sfence(); }
#else
constexpr bool kCanStream = false;
inline void Stream(const char*, int64_t, char*) {}
inline void FinishStreaming() {}
#endif

// Encodes a result, with streaming stores if they are wanted.
template <class T>
void Deliver(Storage storage, const T* from, int64_t count, char* to, bool streams) {
  if (!(kCanStream && streams && storage == kPlain<T>))
    return Encode(storage, from, count, to);
  Stream((const char*)from, count * sizeof(T), to);
}

}  // namespace
}  // namespace esoc
