// Reads columns of adjacent rows, so that each lane holds a row.
#pragma once

#include "_base/src/simd.h"

namespace esoc {
namespace {

// The columns that one read gives. Shuffles are cheapest within 16 bytes.
template <class T>
constexpr int kGroup = 16 / sizeof(T);

// 16 bytes from each of place(0), place(1) and so on.
template <class T, class Place>
ESOC_INLINE Vector<T> LoadGroups(Place place) {
#if ESOC_VECTOR_BYTES == 16
  return Load(place(0));
#else
  const auto group = [=](int i)
                         ESOC_LAMBDA { return _mm_loadu_ps((const float*)place(i)); };
  const auto pair = [=](int i) ESOC_LAMBDA {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(group(i)), group(i + 1), 1);
  };
#if ESOC_VECTOR_BYTES == 32
  return (Vector<T>)pair(0);
#else
  return (Vector<T>)_mm512_maskz_insertf32x8(-1, _mm512_castps256_ps512(pair(0)), pair(2),
                                             1);
#endif
#endif
}

// Within each group, interleaves runs of kRun lanes from the lower or upper halves.
template <int kSize, int kRun, int kHalf>
struct Interleave {
  static constexpr int Source(int lane, int lanes) {
    const int within = lane % kSize, run = within / kRun;
    return run % 2 * lanes + (lane - within) + kHalf * kSize / 2 + run / 2 * kRun +
           within % kRun;
  }
};

template <class T>
struct Columns {
  Vector<T> of[kGroup<T>];
};

// Transposes within each 16 bytes.
template <class T>
ESOC_INLINE Columns<T> Transposed(const Vector<T>* v) {
  constexpr int G = kGroup<T>;
  using V = Vector<T>;
  const V low = Shuffle<Interleave<G, 1, 0>, T>(v[0], v[1]),
          high = Shuffle<Interleave<G, 1, 1>, T>(v[0], v[1]);
  if constexpr (G == 2) {
    return {low, high};
  } else {
    const V low2 = Shuffle<Interleave<G, 1, 0>, T>(v[2], v[3]),
            high2 = Shuffle<Interleave<G, 1, 1>, T>(v[2], v[3]);
    return {Shuffle<Interleave<G, 2, 0>, T>(low, low2),
            Shuffle<Interleave<G, 2, 1>, T>(low, low2),
            Shuffle<Interleave<G, 2, 0>, T>(high, high2),
            Shuffle<Interleave<G, 2, 1>, T>(high, high2)};
  }
}

// These move a whole group, and so up to 12 bytes past a row's last column.
template <class T, class Row>
ESOC_INLINE Columns<T> LoadColumnsOf(Row row) {
  Vector<T> rows[kGroup<T>];
  Unroll<kGroup<T>>([&](auto i) ESOC_LAMBDA {
    rows[i] = LoadGroups<T>([=](int k) ESOC_LAMBDA { return row(i + k * kGroup<T>); });
  });
  return Transposed<T>(rows);
}

template <class T>
ESOC_INLINE Columns<T> LoadColumns(const T* from, int64_t stride) {
  return LoadColumnsOf<T>([=](int row) ESOC_LAMBDA { return from + row * stride; });
}

// Copies exactly `count` numbers, by moves that overlap. Masked stores are slow on AVX2.
template <class T, int kRun = kLanes<T>>
ESOC_INLINE void CopyFew(const T* from, T* to, int count) {
  if (count >= kRun) {
    for (int i = 0; i == 0 || (kRun == kLanes<T> && i + kRun < count); i += kRun)
      std::memcpy(to + i, from + i, kRun * sizeof(T));
    std::memcpy(to + count - kRun, from + count - kRun, kRun * sizeof(T));
  } else if constexpr (kRun > 1) {
    CopyFew<T, kRun / 2>(from, to, count);
  }
}

template <class T>
ESOC_INLINE void StoreColumns(const Vector<T>* columns, T* to, int64_t stride) {
  const Columns<T> rows = Transposed<T>(columns);
  Unroll<kLanes<T>>([&](auto row) ESOC_LAMBDA {
    std::memcpy(to + row * stride,
                (const char*)&rows.of[row % kGroup<T>] + row / kGroup<T> * 16, 16);
  });
}

// to[i] = change(column i), from group_at(first column). It may fill whole groups.
template <class T, class GroupAt, class Change>
ESOC_INLINE void ByGroups(int64_t width, Vector<T>* to, GroupAt group_at, Change change) {
  for (int64_t i = 0; i < width; i += kGroup<T>) {
    const Columns<T> group = group_at(i);
    Unroll<kGroup<T>>([&](auto k)
                          ESOC_LAMBDA { Store(change(group.of[k]), (T*)(to + i + k)); });
  }
}

// Lane i takes `width` numbers from row(i).
template <class T, class Row>
ESOC_INLINE void GatherColumns(Row row, int64_t width, Vector<T>* to) {
  const auto group_at = [=](int64_t i) ESOC_LAMBDA {
    return LoadColumnsOf<T>([=](int k) ESOC_LAMBDA { return row(k) + i; });
  };
  ByGroups<T>(width, to, group_at, kItself);
}

// These two move whole tiles of rows that adjoin. Inlined, they would run out of registers.
template <class T>
__attribute__((noinline)) void ToColumns(const T* rows, int64_t width, int tiles,
                                         Vector<T>* to) {
  for (; tiles > 0; --tiles, rows += kLanes<T> * width, to += width)
    GatherColumns<T>([=](int k) ESOC_LAMBDA { return rows + k * width; }, width, to);
}

template <class T>
__attribute__((noinline)) void ToRows(const Vector<T>* columns, int64_t width, int tiles,
                                      T* rows) {
  for (; tiles > 0; --tiles, rows += kLanes<T> * width, columns += width) {
    // The last group goes first, as it may spill into the next row.
    for (int64_t i = (width - 1) / kGroup<T> * kGroup<T>; i >= 0; i -= kGroup<T>)
      StoreColumns(columns + i, rows + i, width);
  }
}

}  // namespace
}  // namespace esoc
