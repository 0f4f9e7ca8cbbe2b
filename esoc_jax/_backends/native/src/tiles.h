// What strip.h, slab.h and lanes.h share: a few kilobytes of rows, worked on in *tiles*.
//
// A tile is as many rows as a vector has lanes, with a row in each lane. Each step runs
// over all the tiles, so that they hide each other's latencies.
#pragma once

#include "reduce.h"
#include "storage.h"
#include "transpose.h"

namespace esoc {
namespace {

template <class T>
class Tiles {
 public:
  using Real = T;
  using V = Vector<T>;
  static constexpr int L = kLanes<T>, G = kGroup<T>, kMaxTiles = 32;

  // Some columns of the rows.
  struct Field {
    T* data;
    int64_t stride;  // from row to row, or 0 if all rows are the same
    int64_t width;
    int64_t offset;     // of `data` within a packed row
    int64_t pitch = 0;  // from column to column, in a slab
    // In a slab: where an output goes, or where an input's next rows lie.
    uintptr_t far = 0;
    int64_t far_pitch = 0;  // in bytes
  };
  struct Pair {
    Field z, w;
  };

  const Task& task;
  int tiles = 0;
  Pair input{};
  Field slopes{}, lower{}, upper{}, scales{};
  mutable SharedLimits<T> shared_limits;

  void ReadPerRow(const void* array, V* to) const {
    to[tiles - 1] = V{};
    Decode(kPlain<T>, (const char*)array + first_ * sizeof(T), count_, (T*)to);
  }
  void WritePerRow(const V* from, void* array, Storage storage) const {
    Encode(storage, (const T*)from, count_, (char*)array + first_ * BytesOf(storage));
  }
  void WriteFlags(const Mask<T>* flags, void* array) const {
    typedef typename VectorOf<int8_t, L>::Type Bytes;
    Bytes bytes[kMaxTiles];
    for (int tile = 0; tile < tiles; ++tile)
      bytes[tile] = __builtin_convertvector(-flags[tile], Bytes);
    std::memcpy(static_cast<char*>(array) + first_, bytes, count_);
  }

  ESOC_INLINE Mask<T> IsPadding(int tile) const {
    return LaneNumbers<T>() >= static_cast<typename Number<T>::Bits>(count_ - tile * L);
  }

  // A column of a slab's tile. A caller that knows the pitch saves a register.
  static ESOC_INLINE T* ColumnAt(const Field& field, int tile, int64_t column,
                                 int64_t pitch) {
    return field.data + tile * L * field.stride + column * pitch;
  }
  static ESOC_INLINE V Column(const Field& field, int tile, int64_t column) {
    return Load(ColumnAt(field, tile, column, field.pitch));
  }

  // The total of term(entries...) along each row of such a tile. A strip has its own.
  template <class Term, class... Fields>
  ESOC_INLINE auto Fold(int tile, Term term, const Field& first,
                        const Fields&... rest) const {
    return SumBlocks(first.width, [&](int64_t i) ESOC_LAMBDA {
      return term(Column(first, tile, i), Column(rest, tile, i)...);
    });
  }

  static const Field& ForManyFolds(const Field& field) { return field; }

  // A few columns of a strip's tile.
  static ESOC_INLINE Columns<T> Group(const Field& field, int tile, int64_t column) {
    const T* const rows = field.data + tile * L * field.stride;
    // A group is as many bytes as lie, in their stored order, from here to the next.
    Unroll<ESOC_VECTOR_BYTES * G / 64 + (ESOC_VECTOR_BYTES * G < 64)>(
        [&](auto line) ESOC_LAMBDA {
          PrefetchAhead(rows + (field.offset + column) * L,
                        kBytesAhead + L * field.stride * int{sizeof(T)} + 64 * line);
        });
    return LoadColumns(rows + column, field.stride);
  }

  static ESOC_INLINE V LoneColumn(const Field& field, int tile) {
    if (field.stride != 1) return Group(field, tile, 0).of[0];
    PrefetchAhead(field.data + tile * L);
    return Load(field.data + tile * L);
  }

  // to[i] = change(column i), of either kind of tile. It may fill whole groups.
  template <class Change>
  static ESOC_INLINE void Transpose(const Field field, int tile, V* to, Change change) {
    if (field.pitch) {
      for (int64_t i = 0; i < field.width; ++i) to[i] = change(Column(field, tile, i));
      return;
    }
    if (field.stride == 0) {
      for (int64_t i = 0; i < field.width; ++i) to[i] = change(Splat(field.data[i]));
      return;
    }
    const auto group_at = [=](int64_t i) ESOC_LAMBDA { return Group(field, tile, i); };
    ByGroups<T>(field.width, to, group_at, change);
  }

  V* columns() const { return columns_; }  // room for 3 (p + G)

 protected:
  Tiles(const Task& task, T* scratch)
      : task(task), columns_((V*)scratch), staging_(scratch + 3 * L * (task.p + G)) {}

  // Calls visit(parameter, field, width) for those with a number for each entry.
  template <class Visit>
  ESOC_INLINE void ForParameters(Visit visit) {
    const Parameter* const given[] = {&task.slopes, &task.lower, &task.upper, &task.scales};
    Field* const fields[] = {&slopes, &lower, &upper, &scales};
    for (int i = 0; i < 4; ++i) {
      const int64_t width = fields[i] == &scales ? task.q : task.p;
      if (given[i]->data && width) visit(*given[i], *fields[i], width);
    }
  }

  void Take(int64_t first, int64_t count) {
    first_ = first;
    count_ = count;
    free_ = staging_;
    tiles = int((count + L - 1) / L);
  }

  V* const columns_;
  T* staging_;
  T* free_ = nullptr;
  int64_t first_ = 0, count_ = 0;
};

}  // namespace
}  // namespace esoc
