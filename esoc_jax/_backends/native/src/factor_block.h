// Some rows of one section of a product, on their way from memory and back to it.
#pragma once

#include "lanes.h"
#include "strip.h"

namespace esoc {
namespace {

inline bool IsEntrywise(const Family& family) {
  return family.kind != Kind::kExtended && family.kind != Kind::kExtendedDual;
}
inline bool IsShort(const Family& family) {
  return !IsEntrywise(family) && family.p <= kMaxStripP && family.q <= kMaxStripQ;
}

template <class T>
class Block {
 public:
  using V = Vector<T>;
  static constexpr int L = kLanes<T>;
  enum Buffer {
    kInput,
    kChange,
    kSlopes,
    kOutput,
    kSum,
    kRises,
    kInputColumns,
    kChangeColumns,
    kSlopeColumns,
    kWork,
    kBuffers
  };

  const FactorsTask& task;
  int rows = 0, padded_rows = 0, slope_step = 0;
  int64_t width = 0;
  // The origin is the stored input. For a step, `input` is where that would lead.
  const T *origin, *input, *change, *slopes;
  T* output = nullptr;

  static size_t ScratchBytes(const FactorsTask& task) {
    return kBuffers * BufferLength(task) * sizeof(T);
  }
  Block(const FactorsTask& task, T* scratch)
      : task(task),
        origin(scratch),
        input(scratch),
        change(scratch),
        slopes(scratch),
        scratch_(scratch),
        buffer_length_(BufferLength(task)) {}

  T* Scratch(Buffer buffer) const { return scratch_ + buffer * buffer_length_; }
  bool IsLinear() const { return task.operation == FactorsOperation::kJacobianProduct; }
  bool IsStep() const { return task.operation == FactorsOperation::kStep; }

  void Read(const Section& section, int64_t first_row, int count, bool in_tiles) {
    rows = count;
    padded_rows = in_tiles ? (rows + L - 1) / L * L : rows;
    width = section.width;
    first_ = first_row * task.width + section.start;
    origin = input = Fetch(task.input, task.storage, kInput);
    if (task.change) change = Fetch(task.change, task.storage, kChange);
    if (task.slopes.data) slopes = FetchSlopes(section);
    slope_step = task.slopes.is_shared ? 0 : int(width);
    is_staged_ = task.streams || IsStep() || in_tiles || task.storage != kPlain<T> ||
                 width < task.width;
    output = is_staged_ ? Scratch(kOutput) : (T*)task.output + first_;
    ahead_run_ = (IsOneRun() ? rows : 1) * width * BytesOf(task.storage);
    ahead_ = first_ * BytesOf(task.storage) + ahead_run_;
    asked_ = 0;
    if (!IsStep()) return;
    T* const sum = Scratch(kSum);
    const T *const from = origin, *const by = change;
    for (int64_t i = 0, end = padded_rows * width; i < end; i += L)
      Store(Load(from + i) + Load(by + i), sum + i);
    input = sum;
  }

  void Write() const {
    if (!is_staged_) return;
    ForRuns([&](int64_t to, int64_t from, int64_t length) ESOC_LAMBDA {
      char* const target = (char*)task.output + to * BytesOf(task.storage);
      Deliver(task.storage, output + from, length, target, task.streams);
    });
  }

  // Asks for as many bytes of the next block as so many numbers of this one have.
  ESOC_INLINE void Prefetch(int64_t numbers) {
    const int64_t bytes = numbers * BytesOf(task.storage);
    for (int64_t left = bytes; left > 0;) {
      const int64_t from = ahead_ + asked_, count = Min(left, ahead_run_ - asked_);
      for (const void* array : {task.input, task.change}) {
#pragma GCC unroll 4
        for (int64_t i = 0; array && i < count; i += kLineBytes)
          PrefetchAhead(array, from + i);
      }
      left -= count;
      if ((asked_ += count) < ahead_run_) return;
      asked_ = 0;
      ahead_ += Max(ahead_run_, task.width * BytesOf(task.storage));
    }
  }

  FactorColumns<T> ColumnsOf(int tiles, int step, int step_of_slopes) const {
    V* const tangent = IsLinear() ? (V*)Scratch(kChangeColumns) : nullptr;
    V* const point = (V*)Scratch(kInputColumns);
    return {point, tangent, (V*)Scratch(kSlopeColumns), tiles, step, step_of_slopes};
  }

  // Fills the columns from tiles of rows that adjoin, and begin at the block's number
  // `first`. The slopes are skipped if `own_slopes` is null.
  ESOC_INLINE void Transpose(int64_t first, const T* own_slopes, int tiles,
                             const FactorColumns<T>& to) const {
    ToColumns(input + first, to.step, tiles, to.point);
    if (to.tangent) ToColumns(change + first, to.step, tiles, to.tangent);
    if (own_slopes) ToColumns(own_slopes, to.step, tiles, to.slopes);
  }

  void Solve(const Family& family, int p, int q, const FactorColumns<T>& columns) {
    in_lanes_.p = p;
    in_lanes_.q = q;
    in_lanes_.negate = family.kind == Kind::kExtendedDual;
    in_lanes_.slopes.data = family.is_sloped ? columns.slopes : nullptr;
    Lanes<T>::Solve(in_lanes_, columns, Scratch(kWork));
  }

 private:
  // A factor is read as far as the longest of its family, and then by whole vectors.
  static constexpr int64_t kSlack = kMaxStripP + kMaxStripQ + 2 * L;

  // It is no multiple of a page, or the buffers would crowd into the same sets of the
  // cache.
  static int64_t BufferLength(const FactorsTask& task) {
    const int64_t for_tiles = 3 * L * (kSlack + kGroup<T>);
    return (Max(task.largest_block, for_tiles) + kSlack) / L * L + 5 * L;
  }

  bool IsOneRun() const { return rows == 1 || width == task.width; }

  // Calls move(first in the array, first in the block, count) for each run of the block.
  template <class Move>
  ESOC_INLINE void ForRuns(Move move) const {
    if (IsOneRun()) return move(first_, 0, rows * width);
    for (int row = 0; row < rows; ++row)
      move(first_ + row * task.width, row * width, width);
  }

  // The block's numbers where they lie if that is safe, and otherwise a copy.
  const T* Fetch(const void* array, Storage storage, Buffer buffer) const {
    const int64_t count = padded_rows * width;
    if (storage == kPlain<T> && IsOneRun() && rows == padded_rows &&
        first_ + count + kSlack <= task.rows * task.width) {
      return (const T*)array + first_;
    }
    T* const copy = Scratch(buffer);
    ForRuns([&](int64_t from, int64_t to, int64_t length) ESOC_LAMBDA {
      Decode(storage, (const char*)array + from * BytesOf(storage), length, copy + to);
    });
    for (int64_t i = rows * width; i < count; i += L) Store(Splat<T>(1), copy + i);
    return copy;
  }

  const T* FetchSlopes(const Section& section) const {
    if (!task.slopes.is_shared) return Fetch(task.slopes.data, kPlain<T>, kSlopes);
    const T* const shared = (const T*)task.slopes.data + section.start;
    if (section.start + width + kSlack <= task.width) return shared;
    Decode(kPlain<T>, (const char*)shared, width, Scratch(kSlopes));
    return Scratch(kSlopes);
  }

  T* const scratch_;
  const int64_t buffer_length_;
  int64_t first_ = 0;
  int64_t ahead_ = 0, ahead_run_ = 0, asked_ = 0;  // in bytes, of the next block
  bool is_staged_ = false;
  Task in_lanes_;
};

}  // namespace
}  // namespace esoc
