// Short rows that lie anywhere in a block, and may differ in length: the factors of a
// product. strip.h has the same interface.
//
// Inputs are transposed into columns, and padded with entries that change no answer. Map
// reads the rows again where they lie, so nothing is transposed back.
#pragma once

#include "reduce.h"
#include "strip.h"

namespace esoc {
namespace {

template <class T>
class Scattered : public Tiles<T> {
  using Base = Tiles<T>;
  using Base::count_, Base::free_;
  static constexpr int kNumbers = 2048;

 public:
  using Base::Column, Base::G, Base::kMaxTiles, Base::L, Base::task, Base::tiles;
  using typename Base::Field, typename Base::Pair, typename Base::V;
  static constexpr int kMaxRows = L * kMaxTiles;

  // Where each row begins, for the point and for its slopes, and how long its parts are.
  struct Places {
    static constexpr int kRoom = kMaxRows + kLanes<float>;  // they are filled by vectors
    typename Number<T>::Bits p[kRoom], q[kRoom];
    int32_t z[kRoom], w[kRoom], slopes[kRoom];
  };

  static int Capacity(int64_t p, int64_t q) {
    return L * int(Min<int64_t>(Max<int64_t>(kNumbers / (L * (p + q)), 1), kMaxTiles));
  }

  // Three tiles of columns, and room for two points and the slopes.
  static constexpr size_t kScratchNumbers = 3 * L * (kMaxStripP + G) +
                                            3 * (kNumbers + L * (kMaxStripP + kMaxStripQ)) +
                                            5 * G * kMaxRows;

  // `ahead` is how many bytes lie between a row and its like in the next block.
  Scattered(const Task& task, const Places& places, int count, bool is_ragged,
            int64_t ahead, T* scratch)
      : Base(task, scratch), places_(places), is_ragged_(is_ragged), ahead_(ahead) {
    this->Take(0, count);
    this->input = Read(task.input, task.negate ? -kInfinity<T> : kInfinity<T>);
    if (task.slopes.data) {
      this->slopes = Gather(task.slopes.data, places.slopes, places.p, task.p, 1);
    }
  }

  Pair Read(const Point& point, T z_fill) {
    const Field z = Gather(point.z, places_.z, places_.p, task.p, z_fill);
    return {z, Gather(point.z, places_.w, places_.q, task.q, 0)};
  }

  template <class Fill>
  ESOC_INLINE void Write(const Point& point, Fill write) const {
    write(Pair{Locate(point.z, places_.z, task.p), Locate(point.z, places_.w, task.q)});
  }

  template <int kCount, class Entry, class... Fields>
  void Map(const Field out, V (&per_row)[kCount][kMaxTiles], Entry entry,
           const Fields... fields) const {
    const auto* const lengths = out.starts == places_.z ? places_.p : places_.q;
    const int64_t ahead = ahead_;
    if (out.width <= G) return MapNarrow(out, lengths, per_row, entry, fields...);
    const auto for_rows = [&](auto write) ESOC_LAMBDA {
      for (int row = 0, count = int(count_); row < count; ++row) {
        V numbers[kCount];
        Unroll<kCount>(
            [&](auto k) ESOC_LAMBDA { numbers[k] = Splat(((const T*)per_row[k])[row]); });
        write(At(out, row), int(lengths[row]), [&](int i) ESOC_LAMBDA {
          (PrefetchAhead(At(fields, row) + i, ahead), ...);
          return entry(numbers, Load(At(fields, row) + i)...);
        });
      }
    };
    if (out.width <= L) {
      for_rows([](T* to, int length, auto at)
                   ESOC_LAMBDA { StoreFirst(at(0), to, length); });
      return;
    }
    for_rows([](T* to, int length, auto at) ESOC_LAMBDA {
      for (int i = 0; i < length; i += L) StoreFirst(at(i), to + i, length - i);
    });
  }

 private:
  // A few columns are worked out for a whole tile, and only then moved to their rows.
  template <int kCount, class Entry, class... Fields>
  ESOC_INLINE void MapNarrow(const Field out, const typename Number<T>::Bits* lengths,
                             V (&per_row)[kCount][kMaxTiles], Entry entry,
                             const Fields... fields) const {
    const int width = int(out.width), count = int(count_);
    const int64_t ahead = ahead_;
    for (int tile = 0; tile * L < count && width > 0; ++tile) {
      V numbers[kCount], columns[G] = {};
      Unroll<kCount>([&](auto k) ESOC_LAMBDA { numbers[k] = per_row[k][tile]; });
      Unroll<G>([&](auto i) ESOC_LAMBDA {
        if (i < width) columns[i] = entry(numbers, Column(fields, tile, i)...);
      });
      // Idle lanes repeat a row, but their numbers may differ.
      const int first = tile * L, rows = Min(L, count - first);
      if (width == 1 && out.starts == places_.z) {
        for (int i = 0; i < rows; ++i) {
          (PrefetchAhead(At(fields, first + i), ahead), ...);
          std::memcpy((char*)At(out, first + i), (const T*)columns + i, sizeof(T));
        }
        continue;
      }
      const Columns<T> groups = Transposed<T>(columns);
      Unroll<L>([&](auto i) ESOC_LAMBDA {
        if (i >= rows) return;
        (PrefetchAhead(At(fields, first + i), ahead), ...);
        StoreFirstOfGroup((const T*)&groups.of[i % G] + i / G * G, At(out, first + i),
                          int(lengths[first + i]));
      });
    }
  }

  static ESOC_INLINE T* At(const Field& field, int row) {
    return (T*)field.far + field.starts[row];
  }

  static Field Locate(const void* array, const int32_t* starts, int64_t width) {
    return {nullptr, 1, width, 0, 0, (uintptr_t)array, 0, starts};
  }

  Field Gather(const void* array, const int32_t* starts,
               const typename Number<T>::Bits* lengths, int64_t width, T fill) {
    Field field = Locate(array, starts, width);
    const int64_t pitch = field.pitch = tiles * L;
    T* const to = field.data = free_;
    free_ += (width + G - 1) / G * G * pitch;
    const bool is_ragged = is_ragged_;
    for (int first = 0; first < pitch; first += L) {
      const T* rows[L];
      Unroll<L>([&](auto i) ESOC_LAMBDA { rows[i] = (const T*)array + starts[first + i]; });
      const Mask<T> length = Load(lengths + first);
      for (int i = 0; i < width; i += G) {
        const Columns<T> group =
            LoadColumnsOf<T>([&](int row) ESOC_LAMBDA { return rows[row] + i; });
        Unroll<G>([&](auto k) ESOC_LAMBDA {
          const V column = group.of[k];
          Store(is_ragged ? (length > i + k ? column : Splat(fill)) : column,
                to + (i + k) * pitch + first);
        });
      }
    }
    return field;
  }

  const Places& places_;
  const bool is_ragged_;
  const int64_t ahead_;
};

}  // namespace
}  // namespace esoc
