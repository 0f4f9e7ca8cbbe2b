// A product of cones, block by block, so that each number is read and written once.
#pragma once

#include "jacobian.h"
#include "long_row.h"
#include "project.h"
#include "scattered.h"

namespace esoc {
namespace {

template <class T>
class Factors {
  using V = Vector<T>;
  using Rows = Scattered<T>;
  static constexpr int L = kLanes<T>;
  // A row is read as far as the longest of its family, and then by whole vectors.
  static constexpr int64_t kSlack = kMaxStripP + kMaxStripQ + 2 * L;
  enum Buffer { kInput, kChange, kSlopes, kOutput, kSum, kRises, kBuffers };

 public:
  static size_t ScratchBytes(const FactorsTask& task) {
    return (kBuffers * BufferLength(task) + Rows::kScratchNumbers) * sizeof(T);
  }

  static void Run(const FactorsTask& task, int64_t begin, int64_t end, void* scratch) {
    Factors factors(task, static_cast<T*>(scratch));
    for (int64_t block = begin; block < end; ++block) factors.DoBlock(block);
    if (task.streams) FinishStreaming();
  }

 private:
  static int64_t BufferLength(const FactorsTask& task) {
    return (task.largest_block + kSlack) / L * L + L;
  }

  Factors(const FactorsTask& task, T* scratch) : task_(task), scratch_(scratch) {}

  T* Scratch(Buffer buffer) const { return scratch_ + buffer * BufferLength(task_); }

  // The numbers where they lie if that is safe, and otherwise a copy.
  const T* Fetch(const void* array, Storage storage, int64_t first, int64_t count,
                 int64_t total, Buffer buffer) const {
    const char* const from = static_cast<const char*>(array) + first * BytesOf(storage);
    if (storage == kPlain<T> && first + count + kSlack <= total) return (const T*)from;
    Decode(storage, from, count, Scratch(buffer));
    return Scratch(buffer);
  }

  void DoBlock(int64_t block) {
    const Section& section = task_.sections[block % task_.section_count];
    const int64_t first_row = block / task_.section_count * task_.block_rows;
    rows_ = int(Min(task_.block_rows, task_.rows - first_row));
    width_ = section.width;
    const int64_t first = first_row * task_.width + section.start, count = rows_ * width_;
    const int64_t total = task_.rows * task_.width;
    const bool is_shared = task_.slopes.is_shared;
    const int64_t first_slope = is_shared ? section.start : first;
    const Family* const families = task_.families + section.first_family;
    if (count > task_.largest_block) return DoLongSection(*families, first, first_slope);

    ahead_ = count * sizeof(T);
    input_ = Fetch(task_.input, task_.storage, first, count, total, kInput);
    if (task_.change)
      change_ = Fetch(task_.change, task_.storage, first, count, total, kChange);
    if (task_.slopes.data) {
      slopes_ = Fetch(task_.slopes.data, kPlain<T>, first_slope, is_shared ? width_ : count,
                      is_shared ? task_.width : total, kSlopes);
    }
    const T* const origin = input_;
    const bool is_step = task_.operation == FactorsOperation::kStep;
    if (is_step) {
      T* const sum = Scratch(kSum);
      const T* const change = change_;
      for (int64_t i = 0; i < count; i += L)
        Store(Load(origin + i) + Load(change + i), sum + i);
      input_ = sum;
      ahead_ += (uintptr_t)origin - (uintptr_t)sum;
    }
    char* const target = static_cast<char*>(task_.output) + first * BytesOf(task_.storage);
    const bool is_staged = task_.streams || is_step || task_.storage != kPlain<T>;
    output_ = is_staged ? Scratch(kOutput) : (T*)target;
    for (int i = 0; i < section.families; ++i) DoFamily(families[i]);
    if (is_step) TurnIntoSteps(section, origin, count);
    if (is_staged) Deliver(task_.storage, output_, count, target, task_.streams);
  }

  // Calls visit(start, factor, start of its slopes) for a family in each row of the block.
  template <class Visit>
  ESOC_INLINE void ForFactors(const Family& family, Visit visit) const {
    const int rows = rows_, width = int(width_), step = task_.slopes.is_shared ? 0 : width;
    for (int i = 0; i < family.factors; ++i) {
      const Factor factor = task_.factors[family.first_factor + i];
      for (int row = 0; row < rows; ++row) {
        visit(row * width + factor.start, factor, row * step + factor.start);
      }
    }
  }

  bool IsLinear() const { return task_.operation == FactorsOperation::kJacobianProduct; }

  template <class Entry>
  void MapEntries(const Family& family, Entry entry) const {
    const T *const input = input_, *const change = IsLinear() ? change_ : input_;
    T* const output = output_;
    const int64_t ahead = ahead_;
    ForFactors(family, [=](int start, Factor factor, int) ESOC_LAMBDA {
      for (int i = start, end = start + factor.p; i < end; i += L) {
        PrefetchAhead(input + i, ahead);
        PrefetchAhead(change + i, ahead);
        StoreFirst(entry(Load(input + i), Load(change + i)), output + i, end - i);
      }
    });
  }

  void DoFamily(const Family& family) {
    if (family.kind == Kind::kFree) {
      MapEntries(family, [](V, V d) ESOC_LAMBDA { return d; });
    } else if (family.kind == Kind::kZero) {
      MapEntries(family, [](V s, V d) ESOC_LAMBDA { return Where(s != s, d); });
    } else if (family.kind == Kind::kNonnegative && IsLinear()) {
      MapEntries(family, [](V s, V d) ESOC_LAMBDA {
        return d * (s > 0 ? Splat<T>(1) : Where(s == 0, Splat<T>(0.5)));
      });
    } else if (family.kind == Kind::kNonnegative) {
      MapEntries(family, [](V s, V) ESOC_LAMBDA { return Where(~(s <= 0), s); });
    } else if (Task task = TaskOf(family); SuitsStrip(task)) {
      DoShortFactors(family, task);
    } else {
      ForFactors(family, [&](int start, Factor factor, int slope) {
        Aim(task, input_ + start, change_ + start, slopes_ + slope, output_ + start,
            family);
        DoLongFactor(task, factor);
      });
    }
  }

  Task TaskOf(const Family& family) {
    Task task;
    task.storage = kPlain<T>;
    task.p = family.p;
    task.q = family.q;
    task.packed = true;
    task.negate = family.kind == Kind::kExtendedDual;
    if (IsLinear()) task.active_set = {scales_, cuts_};
    return task;
  }

  static void Aim(Task& task, const void* input, const void* change, const void* slopes,
                  void* output, const Family& family) {
    task.input.z = const_cast<void*>(input);
    task.tangent.z = const_cast<void*>(change);
    task.slopes.data = family.is_sloped ? slopes : nullptr;
    (task.negate ? task.dual : task.primal).z = output;
  }

  // The product finds the root again, which costs less than storing it would.
  template <bool kSloped, class Some>
  static void SolveAs(Some& rows) {
    const Solution<Some, kSloped> solution(rows);
    const Task& task = rows.task;
    if (!task.active_set.cut)
      return task.negate ? solution.WriteDual() : solution.WritePrimal();
    solution.WriteActiveSet();
    SmoothPiece<Some, kSloped> piece(rows);
    if (task.negate) return piece.template WriteProduct<true>(task.dual);
    piece.template WriteProduct<false>(task.primal);
  }
  template <class Some>
  static void Solve(Some& rows) {
    rows.task.slopes.data ? SolveAs<true>(rows) : SolveAs<false>(rows);
  }

  void DoShortFactors(const Family& family, Task& task) {
    Aim(task, input_, change_, slopes_, output_, family);
    const Factor* const factors = task_.factors + family.first_factor;
    bool is_ragged = false;
    for (int i = 0; i < family.factors; ++i) {
      is_ragged |= factors[i].p != family.p || factors[i].q != family.q;
    }
    const int capacity = Rows::Capacity(family.p, family.q);
    const int width = int(width_), step = task_.slopes.is_shared ? 0 : width;
    // Fills a run of places, whose rows are `first`, and those that follow it.
    const auto place = [&](int at, int count, Factor factor, int first,
                           int next) ESOC_LAMBDA {
      const auto counting = LaneNumbers<float>();
      for (int i = 0; i < count; i += kLanes<float>) {
        const auto row = first + (counting + i) * next, z = row * width + factor.start;
        Store(z, places_.z + at + i);
        Store(z + factor.p, places_.w + at + i);
        Store(row * step + factor.start, places_.slopes + at + i);
      }
      for (int i = 0; i < count; i += L) {
        Store(Mask<T>{} + factor.p, places_.p + at + i);
        Store(Mask<T>{} + factor.q, places_.q + at + i);
      }
    };
    int count = 0;
    const auto solve = [&] {
      place(count, -count & (L - 1), factors[0], 0, 0);  // idle lanes repeat a factor
      Rows rows(task, places_, count, is_ragged, ahead_, Scratch(kBuffers));
      Solve(rows);
      count = 0;
    };
    for (int i = 0; i < family.factors; ++i) {
      for (int row = 0; row < rows_;) {
        const int taken = Min(rows_ - row, capacity - count);
        place(count, taken, factors[i], row, 1);
        row += taken;
        if ((count += taken) == capacity) solve();
      }
    }
    if (count) solve();
  }

  static void DoLongFactor(Task& task, Factor factor) {
    task.p = factor.p;
    task.q = factor.q;
    LongRow<T>::ForAll(task, 0, 1, nullptr, nullptr, Solve<LongRow<T>>);
  }

  // One factor that is too long for a block is read where it lies.
  void DoLongSection(const Family& family, int64_t first, int64_t first_slope) {
    Task task = TaskOf(family);
    task.storage = task_.storage;
    const auto at = [](const void* array, int64_t bytes) {
      return (char*)((uintptr_t)array + bytes);
    };
    const int64_t bytes = first * BytesOf(task_.storage);
    Aim(task, at(task_.input, bytes), at(task_.change, bytes),
        at(task_.slopes.data, first_slope * sizeof(T)), at(task_.output, bytes), family);
    DoLongFactor(task, task_.factors[family.first_factor]);
  }

  // From each projected entry, the step that reaches it, as in the optimizer's _lattice.py.
  // A step that rounding spoils ends above an x, and nearer to zero than a u.
  void TurnIntoSteps(const Section& section, const T* origin, int64_t count) {
    T* const rises = Scratch(kRises);
    if (marked_ != &section || marked_rows_ != rows_) {
      for (int i = 0; i < section.families; ++i) {
        ForFactors(task_.families[section.first_family + i],
                   [=](int start, Factor factor, int) {
                     for (int k = 0; k < factor.p + factor.q; ++k)
                       rises[start + k] = k < factor.p ? 1 : -1;
                   });
      }
      marked_ = &section;
      marked_rows_ = rows_;
    }
    const T *const sum = input_, *const change = change_;
    T* const output = output_;
    for (int64_t i = 0; i < count; i += L) {
      PrefetchAhead(change + i, count * sizeof(T));
      const V start = Load(origin + i), target = Load(output + i);
      const V nearest = Max(start, -start) == kInfinity<T> ? V{} : target - start;
      const V reached = start + nearest;
      const V upward = target < 0 ? Splat<T>(1) : Load(rises + i);  // 1 or -1
      const Mask<T> shrinks = ((Mask<T>)upward ^ (Mask<T>)nearest) >> (8 * sizeof(T) - 1);
      const V beyond = (V)((Mask<T>)nearest + (shrinks | 1));
      const V step = upward * reached < upward * target ? beyond : nearest;
      Store(target == Load(sum + i) ? Load(change + i) : step, output + i);
    }
  }

  const FactorsTask& task_;
  T* const scratch_;
  int rows_ = 0, marked_rows_ = 0;
  int64_t width_ = 0, ahead_ = 0;
  const T *input_ = scratch_, *change_ = scratch_, *slopes_ = scratch_;
  T* output_ = nullptr;
  const Section* marked_ = nullptr;  // the one whose entries kRises tells of
  typename Rows::Places places_;
  alignas(V) T scales_[Rows::kMaxRows], cuts_[Rows::kMaxRows];
};

}  // namespace
}  // namespace esoc
