// Moves numbers between their stored format and the one they are computed in.
#pragma once

#include "simd.h"

namespace esoc {
namespace {

// A format has the stored type `Stored` and the working type `Real`. Read and Write
// move kCount numbers, and ask for no alignment.
template <class T>
struct Plain {
  using Stored = T;
  using Real = T;
  template <int kCount>
  static ESOC_INLINE void Read(const char* from, T* to) {
    std::memcpy(to, from, kCount * sizeof(T));
  }
  template <int kCount>
  static ESOC_INLINE void Write(const T* from, char* to) {
    std::memcpy(to, from, kCount * sizeof(T));
  }
};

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

template <class Codec>
struct Half {
  using Stored = uint16_t;
  using Real = float;
  using Narrow = typename VectorOf<uint16_t, kLanes<float>>::Type;
  using Wide = Vector<uint32_t>;

  template <int kCount>
  static ESOC_INLINE void Read(const char* from, float* to) {
    Narrow narrow{};
    std::memcpy(&narrow, from, kCount * sizeof(uint16_t));
    const auto value =
        Codec::template Decode<Vector<float>>(__builtin_convertvector(narrow, Wide));
    std::memcpy(to, &value, kCount * sizeof(float));
  }
  template <int kCount>
  static ESOC_INLINE void Write(const float* from, char* to) {
    Vector<float> value{};
    std::memcpy(&value, from, kCount * sizeof(float));
    const auto narrow =
        __builtin_convertvector(Codec::template Encode<Vector<float>, Wide>(value), Narrow);
    std::memcpy(to, &narrow, kCount * sizeof(uint16_t));
  }
};

// Moves any count of numbers up to 2 * kStep - 1, and not a byte more.
template <class Format, int kStep = kLanes<typename Format::Real>>
ESOC_INLINE void ReadExactly(const char* from, typename Format::Real* to, int count) {
  const int moved = count & kStep;
  if (moved) Format::template Read<kStep>(from, to);
  if constexpr (kStep > 1) {
    ReadExactly<Format, kStep / 2>(from + moved * sizeof(typename Format::Stored),
                                   to + moved, count);
  }
}

template <class Format, int kStep = kLanes<typename Format::Real>>
ESOC_INLINE void WriteExactly(const typename Format::Real* from, char* to, int count) {
  const int moved = count & kStep;
  if (moved) Format::template Write<kStep>(from, to);
  if constexpr (kStep > 1) {
    WriteExactly<Format, kStep / 2>(from + moved,
                                    to + moved * sizeof(typename Format::Stored), count);
  }
}

}  // namespace
}  // namespace esoc
