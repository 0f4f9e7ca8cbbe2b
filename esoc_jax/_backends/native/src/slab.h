// Rows of arrays of shape (outer, width, inner). strip.h has the same interface.
//
// Neighbouring rows already lie side by side, so nothing is transposed. Inputs are copied
// into columns in the cache. That joins short runs into whole vectors, and keeps strides
// that are powers of two from crowding into one set of the cache.
#pragma once

#include "reduce.h"
#include "tiles.h"

namespace esoc {
namespace {

template <class T>
class Slab : public Tiles<T> {
  using Base = Tiles<T>;
  using Base::count_, Base::first_, Base::free_, Base::staging_;

 public:
  using Base::Column, Base::kMaxTiles, Base::L, Base::task, Base::tiles;
  using typename Base::Field, typename Base::Pair, typename Base::V;

  static int64_t Capacity(const Task& task) {
    constexpr int64_t kForFirstCache = 1 << 11, kForLastCache = 1 << 18;  // numbers
    const auto rows = [&](int64_t numbers) {
      const int64_t lines = Max<int64_t>(numbers / (task.p + task.q) / kLine, 1);
      return Min<int64_t>(lines * kLine, L * kMaxTiles);
    };
    // Runs that lie far apart must be long, or memory spends its time in finding them.
    if (task.inner > rows(kForLastCache)) return rows(kForLastCache);
    return Max(rows(kForFirstCache), (task.inner + kLine - 1) / kLine * kLine);
  }

  // Three tiles of columns, and room to stage four points and the parameters.
  static size_t ScratchBytes(const Task& task) {
    const int64_t staged = Pitch(Capacity(task)) * (7 * task.p + 5 * task.q + 1);
    return (6 * L * (task.p + Base::G) + staged) * sizeof(T);
  }

  template <class Work>
  static void ForAll(const Task& task, int64_t begin, int64_t end, void* scratch, Helpers*,
                     Work work) {
    Slab slab(task, static_cast<T*>(scratch));
    const int64_t inner = task.inner, capacity = Capacity(task);
    if (slab.is_block_) {  // a slice belongs to the range in which it begins
      begin = (begin + inner - 1) / inner * inner;
      end = (end + inner - 1) / inner * inner;
    }
    while (begin < end) {
      const int64_t most =
          slab.is_block_ ? capacity / inner * inner : Min(capacity, inner - begin % inner);
      slab.Begin(begin, Min(most, end - begin), end - begin - most < L);
      work(slab);
      begin += slab.count_;
    }
    if (task.streams) FinishStreaming();
  }

  Pair Read(const Point& point, T /* what z is padded with */) {
    return ForArrays(point, [&](void* array, int64_t width) {
      return Gather(array, task.storage, width);
    });
  }

  template <class Fill>
  ESOC_INLINE void Write(const Point& point, Fill write) {
    T* const mark = free_;
    const Pair pair = ForArrays(point, [&](void* array, int64_t width) {
      return PlaceOutput(array, task.storage, width);
    });
    write(pair);
    Scatter(pair.z, task.p + task.packed * task.q);
    if (!task.packed) Scatter(pair.w, task.q);
    free_ = mark;
  }

  template <class Fill>
  ESOC_INLINE void WriteLikeSlopes(void* array, Fill write) {
    const Field field = PlaceOutput(array, kPlain<T>, task.p);
    write(field);
    Scatter(field, task.p);
  }

  // It goes column by column, so that memory is fetched and written in its own order.
  template <int kCount, class Entry, class... Fields>
  void Map(const Field out, V (&per_row)[kCount][kMaxTiles], Entry entry,
           const Fields... fields) const {
    for (int64_t i = 0; i < out.width; ++i) {
      T* const to = out.data + i * out.pitch;
      if (!is_block_) {  // the lines at the ends of a run are shared, and are not streamed
        const uintptr_t later = out.far + (i + kColumnsAhead) * out.far_pitch;
        __builtin_prefetch((const void*)later, 1);
        __builtin_prefetch((const void*)(later + count_ * BytesOf(output_storage_) - 1), 1);
      }
      for (int tile = 0, count = tiles; tile < count; ++tile) {
        V numbers[kCount];
        Unroll<kCount>([&](auto k) ESOC_LAMBDA { numbers[k] = per_row[k][tile]; });
        (PrefetchNext(fields, tile, i), ...);
        Store(entry(numbers, Column(fields, tile, i)...), to + tile * L);
      }
      if (is_block_) continue;
      Deliver(output_storage_, to, count_, (char*)(out.far + i * out.far_pitch),
              task.streams);
    }
  }

 private:
  static constexpr int64_t kLine = kLineBytes / sizeof(T), kColumnsAhead = 4;

  // From one column to the next: an odd count of cache lines, with a vector to spare.
  static int64_t Pitch(int64_t capacity) { return ((capacity / kLine + 1) | 1) * kLine; }

  Slab(const Task& task, T* scratch)
      : Base(task, scratch),
        pitch_(Pitch(Capacity(task))),
        tile_bytes_(L * BytesOf(task.storage)),
        is_block_(task.inner <= Capacity(task)) {
    this->ForParameters([&](const Parameter& given, Field& field, int64_t width) {
      if (!given.is_shared) return;
      // Each number fills a vector, which all tiles read.
      for (int64_t i = 0; i < width; ++i) {
        T number;
        std::memcpy(&number, static_cast<const char*>(given.data) + i * sizeof(T),
                    sizeof(T));
        Store(Splat(number), staging_ + i * L);
      }
      field = {staging_, 0, width, 0, L, (uintptr_t)staging_};
      staging_ += width * L;
    });
  }

  void Begin(int64_t first, int64_t count, bool is_last) {
    this->Take(first, count);
    is_last_ = is_last;
    within_ = first % task.inner;
    this->input = Read(task.input, 0);
    this->ForParameters([&](const Parameter& given, Field& field, int64_t width)
                            ESOC_LAMBDA {
                              if (!given.is_shared)
                                field = Gather(given.data, kPlain<T>, width);
                            });
  }

  char* Address(const void* array, Storage storage, int64_t width) const {
    return (char*)array + ((first_ - within_) * width + within_) * BytesOf(storage);
  }

  ESOC_INLINE void PrefetchNext(const Field& field, int tile, int64_t column) const {
    const uintptr_t next = field.far + column * field.far_pitch + tile * tile_bytes_;
    __builtin_prefetch((const void*)next, 0, 2);
  }

  template <class Get>
  ESOC_INLINE Pair ForArrays(const Point& point, Get get) {
    const int64_t p = task.p, q = task.q;
    if (!task.packed) return {get(point.z, p), get(point.w, q)};
    Field z = get(point.z, p + q), w = z;
    z.width = p;
    w.width = q;
    w.data += p * w.pitch;
    w.far += p * w.far_pitch;
    return {z, w};
  }

  // Visits a block's vectors in stored order, so that each covers the last one's excess.
  template <class Move>
  ESOC_INLINE void ForRuns(int64_t width, Move move) const {
    const int64_t inner = task.inner, count = count_, pitch = pitch_;
    const auto for_columns = [=](auto run) ESOC_LAMBDA {
      for (int64_t row = 0, stored = 0; row < count; row += inner) {
#pragma GCC unroll 4
        for (int64_t i = 0; i < width; ++i, stored += inner) run(stored, i * pitch + row);
      }
    };
    if (inner <= L) return for_columns(move);
    for_columns([=](int64_t stored, int64_t staged) ESOC_LAMBDA {
      for (int64_t i = 0; i < inner; i += L) move(stored + i, staged + i);
    });
  }

  Field Gather(const void* array, Storage storage, int64_t width) {
    const int64_t bytes = BytesOf(storage), inner = task.inner;
    const char* from = Address(array, storage, width);
    Field field{free_, 1, width, 0, pitch_, (uintptr_t)from, inner * bytes};
    T* const to = free_;
    free_ += width * pitch_;
    if (is_block_) {
      field.far += count_ * width * bytes;
      field.far_pitch = tiles * L * bytes;
      if (storage != kPlain<T> || is_last_) {  // a vector would reach past the array
        Decode(storage, from, count_ * width, free_);
        from = (const char*)free_;
      }
      ForRuns(width, [=](int64_t stored, int64_t staged) ESOC_LAMBDA {
        Store(Load((const T*)from + stored), to + staged);
      });
    } else {
      field.far += (count_ + (within_ + count_ == inner) * (width - 1) * inner) * bytes;
      for (int64_t i = 0; i < width; ++i) {
        Decode(storage, from + i * inner * bytes, count_, to + i * pitch_);
      }
    }
    for (int64_t i = 0; i < width && count_ % L; ++i) Store(V{}, to + i * pitch_ + count_);
    return field;
  }

  // A block is written at the end. Otherwise each column passes through the same place.
  Field PlaceOutput(void* array, Storage storage, int64_t width) {
    output_storage_ = storage;
    const auto to = (uintptr_t)Address(array, storage, width);
    const Field field{
        free_, 1, width, 0, is_block_ * pitch_, to, task.inner * BytesOf(storage)};
    free_ += width * field.pitch;
    return field;
  }

  void Scatter(const Field& field, int64_t width) const {
    if (!is_block_) return;
    T *const from = field.data, *const to = free_;
    ForRuns(width, [=](int64_t stored, int64_t staged)
                       ESOC_LAMBDA { Store(Load(from + staged), to + stored); });
    Deliver(output_storage_, free_, count_ * width, (char*)field.far, task.streams);
  }

  const int64_t pitch_, tile_bytes_;
  const bool is_block_;  // the rows are whole slices (width, inner), so they adjoin
  Storage output_storage_ = kPlain<T>;
  int64_t within_ = 0;  // the first row's place in its slice
  bool is_last_ = false;
};

}  // namespace
}  // namespace esoc
