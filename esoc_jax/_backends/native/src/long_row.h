// One long row, with the lanes along it. strip.h has the same interface.
//
// Every pass reads the arrays themselves, so no copy of a very long row is kept. A pass has
// the same parts, added in the same order, whether one thread runs it or all of them.
#pragma once

#include "reduce.h"
#include "storage.h"

namespace esoc {
namespace {

constexpr auto kIgnore = [](auto...) {};

template <class T>
class LongRow {
 public:
  using Real = T;
  using V = Vector<T>;
  static constexpr int L = kLanes<T>;
  static constexpr int kMaxTiles = 1, tiles = 1;

  struct Field {
    char* data;
    Storage storage;
    int64_t width;
    V tail;  // the entries past the last whole vector, padded
  };
  struct Pair {
    Field z, w;
  };

  static int64_t Capacity(const Task&) { return 1; }
  static size_t ScratchBytes(const Task&) { return 0; }

  template <class Work>
  static void ForAll(const Task& task, int64_t begin, int64_t end, void*, Helpers* helpers,
                     Work work) {
    SharedLimits<T> shared_limits;
    for (int64_t row = begin; row < end; ++row) {
      LongRow one(task, row, helpers, shared_limits);
      work(one);
    }
  }

  const Task& task;
  Pair input;
  Field slopes{}, lower{}, upper{}, scales{};
  SharedLimits<T>& shared_limits;

  Pair Read(const Point& point, T z_fill) const {
    const Pair pair = Locate(point);
    return {WithTail(pair.z, z_fill), WithTail(pair.w, 0)};
  }

  template <class Fill>
  ESOC_INLINE void Write(const Point& point, Fill write) const {
    write(Locate(point));
  }
  template <class Fill>
  ESOC_INLINE void WriteLikeSlopes(void* array, Fill write) const {
    write(LikeSlopes(array, row_));
  }

  void ReadPerRow(const void* array, V* to) const {
    T value;
    std::memcpy(&value, static_cast<const char*>(array) + row_ * sizeof(T), sizeof(T));
    *to = Splat(value);
  }
  void WritePerRow(const V* from, void* array, Storage storage) const {
    Encode(storage, (const T*)from, 1, static_cast<char*>(array) + row_ * BytesOf(storage));
  }
  void WriteFlags(const Mask<T>* flags, void* array) const {
    static_cast<char*>(array)[row_] = (*flags)[0] != 0;
  }

  ESOC_INLINE Mask<T> IsPadding(int) const { return Mask<T>{}; }

  // The total of term(entries...) along the row, in every lane.
  template <class Term, class... Fields>
  ESOC_INLINE auto Fold(int, Term term, const Field& first, const Fields&... rest) const {
    return FoldInParts(kIgnore, term, first, rest...);
  }

  static const Field& ForManyFolds(const Field& field) { return field; }

  // The same. A row of several parts also calls inspect(their totals, their count).
  template <class Inspect, class Term, class... Fields>
  ESOC_INLINE auto FoldInParts(Inspect inspect, Term term, const Field& first,
                               const Fields&... rest) const {
    using Total = decltype(term(V{}, (void(rest), V{})...));
    const int64_t vectors = first.width / L;
    Total total;
    if (vectors <= kPart) {
      total = FoldRange<Total>(0, vectors, term, first, rest...);
    } else {
      Total parts[kMaxParts];
      const int count = ForParts(vectors, [&](int part, int64_t begin, int64_t end) {
        parts[part] = FoldRange<Total>(begin, end, term, first, rest...);
      });
      total = SumBlocks(count, [&](int64_t i) { return parts[i]; });
      inspect(parts, count);
    }
    if (first.width % L) total = total + term(first.tail, rest.tail...);
    return AcrossLanes<T>(total);
  }

  // out = entry(numbers, entries...), where numbers[k] is per_row[k].
  template <int kCount, class Entry, class... Fields>
  void Map(const Field& out, V (&per_row)[kCount][1], Entry entry,
           const Fields&... fields) const {
    const int64_t vectors = out.width / L, bytes = BytesOf(out.storage);
    ForParts(vectors, [&](int, int64_t begin, int64_t end) {
      V numbers[kCount];
      Unroll<kCount>([&](auto k) ESOC_LAMBDA { numbers[k] = per_row[k][0]; });
      for (; begin < end; begin += kChunk) {
        const int64_t count = Min(kChunk, end - begin);
        Chunk staged;
        char* const target = out.data + begin * L * bytes;
        const bool is_plain = sizeof(T) == 8 || out.storage == kPlain<T>;
        T* const to = is_plain ? (T*)target : staged.numbers;
        [&](auto... from) ESOC_LAMBDA {
          for (int64_t i = 0; i < count * L; i += L) {
            PrefetchAhead(to + i);
            (PrefetchAhead(from + i), ...);
            Store(entry(numbers, Load(from + i)...), to + i);
          }
        }(Chunk().Read(fields, begin, count)...);
        if (!is_plain) Encode(out.storage, to, count * L, target);
      }
    });
    if (out.width % L == 0) return;
    const V tail = entry(&per_row[0][0], fields.tail...);
    Encode(out.storage, (const T*)&tail, out.width % L, out.data + vectors * L * bytes);
  }

 private:
  // In vectors. A chunk is decoded at once, and a part is worth a thread.
  static constexpr int64_t kChunk = 128, kPart = (1 << 15) / L;
  static constexpr int kMaxParts = 256, kMaxDecoded = 4096;

  struct Chunk {
    ESOC_INLINE Chunk() {}  // leaves the numbers unset
    ESOC_INLINE const T* Read(const Field& field, int64_t begin, int64_t count) {
      const char* const from = field.data + begin * L * BytesOf(field.storage);
      if (sizeof(T) == 8 || field.storage == kPlain<T>) return (const T*)from;
      Decode(field.storage, from, count * L, numbers);
      return numbers;
    }
    alignas(V) T numbers[sizeof(T) == 4 ? kChunk * L : 1];
  };

  LongRow(const Task& task, int64_t row, Helpers* helpers, SharedLimits<T>& shared_limits)
      : task(task), shared_limits(shared_limits), row_(row), helpers_(helpers) {
    input = Read(task.input, task.negate ? -kInfinity<T> : kInfinity<T>);
    const auto read = [&](const Parameter& given, Field& field, T fill) {
      if (given.data)
        field = WithTail(LikeSlopes(given.data, given.is_shared ? 0 : row), fill);
    };
    read(task.slopes, slopes, 1);
    read(task.lower, lower, -kInfinity<T>);
    read(task.upper, upper, kInfinity<T>);
    if (task.scales.data) {
      char* const first =
          (char*)task.scales.data + !task.scales.is_shared * row * task.q * sizeof(T);
      scales = WithTail({first, kPlain<T>, task.q, V{}}, 1);
    }
    if (task.storage != kPlain<T> && task.p <= kMaxDecoded) {  // z takes many passes
      Decode(task.storage, input.z.data, task.p, decoded_);
      input.z.data = (char*)decoded_;
      input.z.storage = kPlain<T>;
    }
  }

  Pair Locate(const Point& point) const {
    const int64_t p = task.p, q = task.q, bytes = BytesOf(task.storage);
    char* const z = (char*)point.z + row_ * (task.packed ? p + q : p) * bytes;
    char* const w = task.packed ? z + p * bytes : (char*)point.w + row_ * q * bytes;
    return {{z, task.storage, p, V{}}, {w, task.storage, q, V{}}};
  }

  Field LikeSlopes(const void* array, int64_t row) const {
    return {(char*)array + row * task.p * sizeof(T), kPlain<T>, task.p, V{}};
  }

  static Field WithTail(Field field, T fill) {
    const auto count = static_cast<typename Number<T>::Bits>(field.width % L);
    if (count == 0) return field;
    const char* const end = field.data + field.width * BytesOf(field.storage);
    Decode(field.storage, end - count * BytesOf(field.storage), count, (T*)&field.tail);
    field.tail = LaneNumbers<T>() < count ? field.tail : Splat(fill);
    return field;
  }

  // Calls work(part, begin, end) for ranges that cover the vectors. Returns their count.
  template <class Work>
  ESOC_INLINE int ForParts(int64_t vectors, Work work) const {
    const int count = int(Min<int64_t>((vectors + kPart - 1) / kPart, kMaxParts));
    auto one = [&](int part) {
      work(part, vectors * part / count, vectors * (part + 1) / count);
    };
    if (helpers_ && count > 1) {
      helpers_->ForEach(
          count, [](void* each, int part) { (*static_cast<decltype(one)*>(each))(part); },
          &one);
    } else {
      for (int part = 0; part < count; ++part) one(part);
    }
    return count;
  }

  // Pairwise, so that the error grows with the logarithm of the length.
  template <class Total, class Term, class... Fields>
  static Total FoldRange(int64_t begin, int64_t end, const Term& term,
                         const Fields&... fields) {
    if (end - begin > kChunk) {
      const int64_t middle = begin + ((end - begin - 1) / kChunk + 1) / 2 * kChunk;
      const Total left = FoldRange<Total>(begin, middle, term, fields...);
      return left + FoldRange<Total>(middle, end, term, fields...);
    }
    return [=](auto... from) ESOC_LAMBDA {
      return SumBlocks(end - begin, [=](int64_t i) ESOC_LAMBDA {
        (PrefetchAhead(from + i * L), ...);
        return term(Load(from + i * L)...);
      });
    }(Chunk().Read(fields, begin, end - begin)...);
  }

  const int64_t row_;
  Helpers* const helpers_;
  alignas(V) T decoded_[sizeof(T) == 4 ? kMaxDecoded : L];
};

}  // namespace
}  // namespace esoc
