// Short rows that lie one after another. slab.h and long_row.h have the same interface.
//
// Fold transposes a tile to reduce it. Map writes results in their stored order, so nothing
// is transposed back.
#pragma once

#include "reduce.h"
#include "tiles.h"

namespace esoc {
namespace {

// A tile must fit the first cache. It also searches for as long as its slowest row, which
// a long z makes dearer than reducing each row across the lanes.
constexpr int kMaxStripP = 160, kMaxStripQ = 256;
inline bool SuitsStrip(const Task& task) {
  return task.p <= kMaxStripP && task.q <= kMaxStripQ;
}

template <class T>
class Strip : public Tiles<T> {
  using Base = Tiles<T>;
  using Base::count_, Base::first_, Base::free_, Base::staging_;
  static constexpr int kNumbers = 1024;

 public:
  using Base::G, Base::Group, Base::kMaxTiles, Base::L, Base::LoneColumn;
  using Base::input, Base::task, Base::tiles;
  using typename Base::Field, typename Base::Pair, typename Base::V;

  static int64_t Capacity(const Task& task) {
    return L * Min<int64_t>(Max<int64_t>(kNumbers / (L * (task.p + task.q)), 1), kMaxTiles);
  }

  // Three tiles of columns, and room to stage four points and the parameters.
  static size_t ScratchBytes(const Task& task) {
    const int64_t staged = Capacity(task) * (7 * task.p + 5 * task.q);
    return (4 * L * (task.p + G) + staged + 44 * L) * sizeof(T);
  }

  // Calls work(strip) for all the rows from begin to end.
  template <class Work>
  static void ForAll(const Task& task, int64_t begin, int64_t end, void* scratch, Helpers*,
                     Work work) {
    Strip strip(task, static_cast<T*>(scratch));
    // Vectors reach past the rows that they serve, so the last rows are staged.
    const int64_t narrowest = task.q ? Min(task.p, task.q) : task.p;
    const int64_t slack = (L + narrowest - 1) / narrowest, capacity = Capacity(task);
    while (begin < end) {
      const int64_t direct = Min(capacity, (end - begin - slack) / L * L);
      strip.Begin(begin, direct > 0 ? direct : Min(capacity, end - begin), direct <= 0);
      work(strip);
      begin += strip.count_;
    }
    if (task.streams) FinishStreaming();
  }

  Pair Read(const Point& point, T /* what z is padded with */) {
    return ForArrays(point, [&](void* array, int64_t width) {
      return ReadArray(array, task.storage, width);
    });
  }

  // Calls write(pair), and stores what that puts there.
  template <class Fill>
  ESOC_INLINE void Write(const Point& point, Fill write) {
    T* const mark = free_;
    const Pair pair = ForArrays(point, [&](void* array, int64_t width) {
      return Place(array, task.storage, width, Streams());
    });
    write(pair);
    Flush(pair.z, point.z, task.storage);
    if (!task.packed) Flush(pair.w, point.w, task.storage);
    free_ = mark;
  }

  // The same for an array like the slopes.
  template <class Fill>
  ESOC_INLINE void WriteLikeSlopes(void* array, Fill write) {
    const Field field{Place(array, kPlain<T>, task.p, Streams()), task.p, task.p, 0};
    write(field);
    Flush(field, array, kPlain<T>);
  }

  // A copy for work that folds the same field many times. It lasts as long as the strip.
  struct Transposed : Field {};
  Transposed ForManyFolds(const Field& field) {
    const int64_t width = field.width, misfit = -(uintptr_t)free_ % sizeof(V) / sizeof(T);
    V* const columns = (V*)(free_ + misfit);
    for (int tile = 0; tile < tiles; ++tile)
      Base::Transpose(field, tile, columns + tile * width, kItself);
    free_ = (T*)(columns + tiles * width + G);
    return {{(T*)columns, width, width, 0, L}};
  }
  template <class Term, class... Fields>
  ESOC_INLINE auto Fold(int tile, Term term, const Transposed& first,
                        const Fields&... rest) const {
    return Base::Fold(tile, term, first, rest...);
  }

  // The total of term(entries...) along each row of a tile.
  template <class Term, class... Fields>
  ESOC_INLINE auto Fold(int tile, Term term, const Field& first,
                        const Fields&... rest) const {
    using Total = decltype(term(V{}, (void(rest), V{})...));
    const int64_t width = first.width;
    if (width == 1) return term(LoneColumn(first, tile), LoneColumn(rest, tile)...);
    const auto add = [&](int64_t count, auto... groups) ESOC_LAMBDA {
      Total sum = term(groups.of[0]...);
      if (count > 1) sum = sum + term(groups.of[1]...);
      if constexpr (G == 4) {
        if (count == 3) sum = sum + term(groups.of[2]...);
        if (count > 3) sum = sum + (term(groups.of[2]...) + term(groups.of[3]...));
      }
      return sum;
    };
    Total total;
    int64_t i = 0;
    while (i + G <= width) {
      Total block;
      for (const int64_t end = Min(i + kSumBlock, width); i + G <= end; i += G) {
        block = block + add(G, Group(first, tile, i), Group(rest, tile, i)...);
      }
      total = total + block;
    }
    return i < width
               ? total + add(width - i, Group(first, tile, i), Group(rest, tile, i)...)
               : total;
  }

  // out = entry(numbers, entries...), where numbers[k] is the row's own of per_row[k].
  // In a packed point, z must be written before w.
  template <int kCount, class Entry, class... Fields>
  void Map(const Field out, V (&per_row)[kCount][kMaxTiles], Entry entry,
           const Fields... fields) const {
    if (out.width == 0) return;
    if (out.stride < L && ((fields.stride == out.stride) && ...)) {
      return MapNarrow(out, per_row, entry, fields...);
    }
    const int64_t rows = tiles * L, last = out.width - L;
    const Mask<T> own = LaneNumbers<T>() >= static_cast<typename Number<T>::Bits>(-last);
    const int64_t ahead = BytesAhead(out, fields...);
    const auto for_rows = [&](auto write) ESOC_LAMBDA {
      for (int64_t row = 0; row < rows; ++row) {
        V numbers[kCount];
        Unroll<kCount>(
            [&](auto k) ESOC_LAMBDA { numbers[k] = Splat(((const T*)per_row[k])[row]); });
        T* const to = out.data + row * out.stride;
        write(to, [&](int64_t i) ESOC_LAMBDA {
          PrefetchAhead(to + i, ahead);
          return entry(numbers, Load(fields.data + row * fields.stride + i)...);
        });
      }
    };
    if (last > 0) {  // the last vector overlaps the one before
      for_rows([&](T* to, auto at) ESOC_LAMBDA {
        for (int64_t i = 0; i < last; i += L) Store(at(i), to + i);
        Store(at(last), to + last);
      });
    } else if (out.offset == 0) {  // what spills is written over afterwards
      for_rows([&](T* to, auto at) ESOC_LAMBDA { Store(at(0), to); });
    } else if (((fields.stride != out.stride) || ...)) {  // scales have nothing before w
      for_rows([&](T* to, auto at) ESOC_LAMBDA { StoreFirst(at(0), to, int(out.width)); });
    } else {
      for_rows([&](T* to, auto at)
                   ESOC_LAMBDA { Store(own ? at(last) : Load(to + last), to + last); });
    }
  }

 private:
  Strip(const Task& task, T* scratch) : Base(task, scratch) {
    this->ForParameters([&](const Parameter& given, Field& field, int64_t p) {
      if (!given.is_shared) return;
      // A narrow row is repeated for each of the strip's, so that it can be read as z is.
      const int64_t count = p < L ? Capacity(task) * p : p;
      field = {staging_, p < L ? p : 0, p, 0};
      Decode(kPlain<T>, static_cast<const char*>(given.data), p, staging_);
      Repeat(staging_, p, count);
      Store(V{}, staging_ + count);
      staging_ += count + L;
    });
  }

  void Begin(int64_t first, int64_t count, bool is_last) {
    this->Take(first, count);
    is_last_ = is_last;
    input = Read(task.input, 0);
    this->ForParameters([&](const Parameter& given, Field& field, int64_t p) ESOC_LAMBDA {
      if (!given.is_shared) field = {ReadArray(given.data, kPlain<T>, p), p, p, 0};
    });
  }

  char* Address(const void* array, Storage storage, int64_t width) const {
    return (char*)array + first_ * width * BytesOf(storage);
  }
  bool IsStaged(Storage storage) const { return is_last_ || storage != kPlain<T>; }

  bool Streams() const { return kCanStream && task.streams; }

  // From an entry of the output to what is worth asking for while that is written. A staged
  // output is in the cache already, so memory has time for the next strip's input.
  template <class... Fields>
  int64_t BytesAhead(const Field& out, const Field& in, const Fields&...) const {
    if (!Streams()) return kBytesAhead;
    return (uintptr_t)in.data - (uintptr_t)out.data + count_ * in.stride * sizeof(T) +
           kBytesAhead;
  }

  T* Place(const void* array, Storage storage, int64_t width, bool streams = false) {
    if (!IsStaged(storage) && !streams) return (T*)Address(array, storage, width);
    T* const place = free_;
    free_ += tiles * L * width + L;
    return place;
  }

  T* ReadArray(const void* array, Storage storage, int64_t width) {
    T* const place = Place(array, storage, width);
    if (!IsStaged(storage)) return place;
    Decode(storage, Address(array, storage, width), count_ * width, place);
    for (T* rest = place + count_ * width; rest < free_; rest += L)
      Store(V{}, Min(rest, free_ - L));
    return place;
  }

  void Flush(const Field& field, void* array, Storage storage) const {
    if (!IsStaged(storage) && !Streams()) return;
    Deliver(storage, field.data, count_ * field.stride,
            Address(array, storage, field.stride), task.streams);
  }

  template <class Get>
  ESOC_INLINE Pair ForArrays(const Point& point, Get get) {
    const int64_t p = task.p, q = task.q;
    if (!task.packed) return {{get(point.z, p), p, p, 0}, {get(point.w, q), q, q, 0}};
    T* const rows = get(point.z, p + q);
    return {{rows, p + q, p, 0}, {rows + p, p + q, q, p}};
  }

  // A tile of rows narrower than a vector is `stride` whole vectors. A permutation gives
  // each entry its row's numbers.
  template <int kCount, class Entry, class... Fields>
  ESOC_INLINE void MapNarrow(const Field out, V (&per_row)[kCount][kMaxTiles], Entry entry,
                             const Fields... fields) const {
    constexpr int kWords = sizeof(T) / 4;
    const int stride = int(out.stride), offset = int(out.offset), count = tiles;
    const Vector<float> reciprocal = Splat(1.0f / stride);
    const Mask<float> word = LaneNumbers<float>();
    const int64_t ahead = BytesAhead(out, fields...);
    for (int i = 0; i < stride; ++i) {
      const Mask<float> index = i * L + word / kWords;
      const Mask<float> row = __builtin_convertvector(
          (__builtin_convertvector(index, Vector<float>) + 0.5f) * reciprocal, Mask<float>);
      const Mask<float> sources = row * kWords + word % kWords;
      const auto own = (Mask<T>)(index - row * stride >= offset);
      for (int tile = 0; tile < count; ++tile) {
        V numbers[kCount];
        Unroll<kCount>([&](auto k) ESOC_LAMBDA {
          numbers[k] = PermuteWords(per_row[k][tile], sources);
        });
        const int at = (tile * stride + i) * L - offset;
        PrefetchAhead(out.data + at, ahead);
        const V result = entry(numbers, Load(fields.data + at)...);
        Store(offset ? (own ? result : Load(out.data + at)) : result, out.data + at);
      }
    }
  }

  bool is_last_ = false;
};

}  // namespace
}  // namespace esoc
