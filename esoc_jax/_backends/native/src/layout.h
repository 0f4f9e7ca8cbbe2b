// The two ways to hold a tile of rows in vectors. The mathematics is written once over
// both: it loops over a tile's vectors, and a layout says how lanes add up to a row.
#pragma once

#include "storage.h"

namespace esoc {
namespace {

// The rows of one tile, and the end of the rows that this thread owns.
struct Rows {
  int64_t first;
  int64_t count;
  int64_t limit;
};

// Long rows: a tile is one row, and the lanes run along it.
template <class T>
struct Along {
  using Real = T;
  using V = Vector<T>;
  static constexpr int kRows = 1;
  static constexpr int kEntryStride = 1;
  static constexpr int L = kLanes<T>;

  static int64_t Vectors(int64_t width) { return (width + L - 1) / L; }
  static ESOC_INLINE V Sum(V v) {
    return ReduceLanes<T>(v, [](V a, V b) ESOC_LAMBDA { return a + b; });
  }
  static ESOC_INLINE V Largest(V v) {
    return ReduceLanes<T>(v, [](V a, V b) ESOC_LAMBDA { return Max(a, b); });
  }

  // Reads `width` numbers, and pads the last vector with `fill`.
  template <class Format>
  static ESOC_INLINE void Load(const char* from, int64_t width, T fill, V* to) {
    constexpr int64_t kBytes = L * sizeof(typename Format::Stored);
    const int64_t whole = width / L;
    for (int64_t i = 0; i < whole; ++i) {
      V v;
      Format::template Read<L>(from + i * kBytes, (T*)&v);
      asm("" : "+m"(to[i]));  // keeps the loop from becoming a slower memcpy call
      to[i] = v;
    }
    if (width % L == 0) return;
    to[whole] = Splat(fill);
    ReadExactly<Format>(from + whole * kBytes, (T*)(to + whole), width % L);
  }

  template <class Format>
  static ESOC_INLINE void Store(const V* from, int64_t width, char* to) {
    constexpr int64_t kBytes = L * sizeof(typename Format::Stored);
    const int64_t whole = width / L;
    for (int64_t i = 0; i < whole; ++i) {
      Format::template Write<L>((const T*)(from + i), to + i * kBytes);
      asm("" ::: "memory");  // as in Load
    }
    WriteExactly<Format>((const T*)(from + whole), to + whole * kBytes, width % L);
  }
};

template <int kParity>
struct Unzip {
  static constexpr int Source(int lane, int) { return 2 * lane + kParity; }
};

template <int kHalf>
struct Zip {
  static constexpr int Source(int lane, int lanes) {
    return lane % 2 * lanes + kHalf * lanes / 2 + lane / 2;
  }
};

// Short rows: each lane is a row, and each vector a column.
template <class T>
struct Across {
  using Real = T;
  using V = Vector<T>;
  static constexpr int L = kLanes<T>;
  static constexpr int kRows = L;
  static constexpr int kEntryStride = L;

  static int64_t Vectors(int64_t width) { return width; }
  static ESOC_INLINE V Sum(V v) { return v; }
  static ESOC_INLINE V Largest(V v) { return v; }

  // `from` is the tile's first row. Lanes past its last row become zero.
  template <class Format>
  static void Load(const char* from, int64_t width, const Rows& rows, V* to) {
    ForEachBlock(width, [&](auto size, int64_t column, int count) ESOC_LAMBDA {
      LoadBlock<Format, size()>(from + column * sizeof(typename Format::Stored), width,
                                count, rows, to + column);
    });
  }

  template <class Format>
  static void Store(const V* from, int64_t width, const Rows& rows, char* to) {
    ForEachBlock(width, [&](auto size, int64_t column, int count) ESOC_LAMBDA {
      StoreBlock<Format, size()>(from + column, width, count, rows,
                                 to + column * sizeof(typename Format::Stored));
    });
  }

 private:
  // Visits blocks of columns, each padded to a power of two. The ragged block comes
  // first: its stores spill into the next row, which the other blocks then overwrite.
  template <class Visit>
  static ESOC_INLINE void ForEachBlock(int64_t width, Visit visit) {
    const int ragged = width % L;
    if (ragged) VisitPadded<1>(width - ragged, ragged, visit);
    for (int64_t column = 0; column + L <= width; column += L) {
      visit(std::integral_constant<int, L>{}, column, L);
    }
  }

  template <int kSize, class Visit>
  static ESOC_INLINE void VisitPadded(int64_t column, int count, Visit visit) {
    if constexpr (kSize < L) {
      if (count > kSize) return VisitPadded<2 * kSize>(column, count, visit);
    }
    visit(std::integral_constant<int, kSize>{}, column, count);
  }

  // Padded moves reach less than one row past the tile.
  static ESOC_INLINE bool CanPad(const Rows& rows, bool padded) {
    return rows.first + L + padded <= rows.limit;
  }

  template <class Format, int kSize>
  static ESOC_INLINE void LoadBlock(const char* from, int64_t width, int count,
                                    const Rows& rows, V* to) {
    constexpr int64_t kBytes = sizeof(typename Format::Stored);
    V block[kSize];
    if (CanPad(rows, count < kSize) && (width == kSize || kSize == L)) {
      const int64_t step = (kSize == L ? width : L) * kBytes;
#pragma GCC unroll 16
      for (int i = 0; i < kSize; ++i) {
        Format::template Read<L>(from + i * step, (T*)&block[i]);
      }
    } else {
      V padded[kSize];
      if (CanPad(rows, count < kSize)) {
#pragma GCC unroll 16
        for (int i = 0; i < L; ++i) {
          Format::template Read<kSize>(from + i * width * kBytes, (T*)padded + i * kSize);
        }
      } else {
        for (V& v : padded) v = V{};
        for (int i = 0; i < rows.count; ++i) {
          ReadExactly<Format, kSize>(from + i * width * kBytes, (T*)padded + i * kSize,
                                     count);
        }
      }
#pragma GCC unroll 16
      for (int i = 0; i < kSize; ++i) block[i] = padded[i];
    }
    // Each round moves one bit of an entry's index from its column to its row.
#pragma GCC unroll 4
    for (int round = 1; round < kSize; round *= 2) {
      V next[kSize];
#pragma GCC unroll 8
      for (int i = 0; i < kSize / 2; ++i) {
        next[i] = Shuffle<Unzip<0>, T>(block[2 * i], block[2 * i + 1]);
        next[kSize / 2 + i] = Shuffle<Unzip<1>, T>(block[2 * i], block[2 * i + 1]);
      }
#pragma GCC unroll 16
      for (int i = 0; i < kSize; ++i) block[i] = next[i];
    }
#pragma GCC unroll 16
    for (int i = 0; i < kSize; ++i) {
      if (i <= kSize / 2 || i < count) to[i] = block[i];
    }
  }

  template <class Format, int kSize>
  static ESOC_INLINE void StoreBlock(const V* from, int64_t width, int count,
                                     const Rows& rows, char* to) {
    constexpr int64_t kBytes = sizeof(typename Format::Stored);
    V block[kSize];
#pragma GCC unroll 16
    for (int i = 0; i < kSize; ++i) {
      block[i] = i <= kSize / 2 || i < count ? from[i] : V{};
    }
#pragma GCC unroll 4
    for (int round = 1; round < kSize; round *= 2) {
      V next[kSize];
#pragma GCC unroll 8
      for (int i = 0; i < kSize / 2; ++i) {
        next[2 * i] = Shuffle<Zip<0>, T>(block[i], block[kSize / 2 + i]);
        next[2 * i + 1] = Shuffle<Zip<1>, T>(block[i], block[kSize / 2 + i]);
      }
#pragma GCC unroll 16
      for (int i = 0; i < kSize; ++i) block[i] = next[i];
    }
    if (CanPad(rows, count < kSize) && (width == kSize || kSize == L)) {
      const int64_t step = (kSize == L ? width : L) * kBytes;
#pragma GCC unroll 16
      for (int i = 0; i < kSize; ++i) {
        Format::template Write<L>((const T*)&block[i], to + i * step);
      }
      return;
    }
    V padded[kSize];
#pragma GCC unroll 16
    for (int i = 0; i < kSize; ++i) padded[i] = block[i];
    if (CanPad(rows, count < kSize)) {
#pragma GCC unroll 16
      for (int i = 0; i < L; ++i) {
        Format::template Write<kSize>((const T*)padded + i * kSize,
                                      to + i * width * kBytes);
      }
    } else {
      for (int i = 0; i < rows.count; ++i) {
        WriteExactly<Format, kSize>((const T*)padded + i * kSize, to + i * width * kBytes,
                                    count);
      }
    }
  }
};

}  // namespace
}  // namespace esoc
