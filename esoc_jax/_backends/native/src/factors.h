// A product of cones, block by block, so that each number is read and written once.
//
// Tiles of whole rows are transposed, and each factor is then some of their columns. So
// nothing is gathered, unless the rows are too few for a tile.
#pragma once

#include "factor_steps.h"
#include "long_row.h"
#include "side_by_side.h"

namespace esoc {
namespace {

template <class T>
class Factors {
 public:
  static void Run(const FactorsTask& task, int64_t begin, int64_t end, void* scratch) {
    Factors factors(task, static_cast<T*>(scratch));
    for (int64_t block = begin; block < end; ++block) {
      const Section& section = task.sections[block % task.section_count];
      const int64_t first = block / task.section_count * task.block_rows;
      const int64_t last = Min(first + task.block_rows, task.rows);
      const int64_t room = task.largest_block / section.width;  // in rows
      for (int64_t row = first; row < last; row += Max<int64_t>(room, 1)) {
        if (room) {
          factors.DoBlock(section, row, int(Min(room, last - row)));
        } else {
          factors.DoLongSection(section, row);
        }
      }
    }
    if (task.streams) FinishStreaming();
  }

 private:
  using V = Vector<T>;
  static constexpr int L = kLanes<T>, kMaxTiles = Lanes<T>::kMaxTiles;
  static constexpr int kNumbersInTurn = 192;  // more requests at once would stall
  // The shares of the next block that are asked for while this one is transposed, in each
  // direction, and while it is solved. The surplus reaches into the block after that.
  static constexpr int kEighthsInTransposing = 3, kEighthsInSolving = 4;

  Factors(const FactorsTask& task, T* scratch) : task_(task), block_(task, scratch) {}

  void DoBlock(const Section& section, int64_t first_row, int rows) {
    const Family* const families = task_.families + section.first_family;
    bool in_tiles = false;
    for (int i = 0; i < section.families; ++i) in_tiles |= IsShort(families[i]);
    // Even where the layout is for tiles, the last block may have too few rows.
    in_tiles &=
        2 * rows >= L && (rows + L - 1) / L * L * section.width <= task_.largest_block;

    block_.Read(section, first_row, rows, in_tiles);
    if (in_tiles) DoTiles(section);
    for (int i = 0; i < section.families; ++i) {
      const Family& family = families[i];
      if (IsShort(family) && !in_tiles) {
        SideBySide<T>(block_, family).SolveAll();
        spread_ = nullptr;
      } else if (IsEntrywise(family) && !in_tiles) {
        DoEntries(family);
      } else if (!IsShort(family) && !IsEntrywise(family)) {
        DoLongFactors(family);
      }
    }
    if (block_.IsStep()) steps_.ReplaceTargets(section);
    block_.Write();
  }

  // Calls use(entry), where entry(point, tangent or else point) is the result.
  template <class Use>
  ESOC_INLINE void WithEntry(const Family& family, Use use) const {
    if (family.kind == Kind::kFree) {
      use([](V, V d) ESOC_LAMBDA { return d; });
    } else if (family.kind == Kind::kZero) {
      use([](V s, V d) ESOC_LAMBDA { return Where(s != s, d); });
    } else if (block_.IsLinear()) {
      use([](V s, V d) ESOC_LAMBDA {
        return d * (s > 0 ? Splat<T>(1) : Where(s == 0, Splat<T>(0.5)));
      });
    } else {
      use([](V s, V) ESOC_LAMBDA { return Where(~(s <= 0), s); });
    }
  }

  // Calls move(first column, count) for a few tiles at a time. Requests for the next block
  // are spread over these turns and the factors', so that memory is never idle.
  template <class Move>
  ESOC_INLINE void InTurns(int tiles, Move move) {
    const int width = int(block_.width), most = Max(2 * kNumbersInTurn / (L * width), 1);
    for (int tile = 0; tile < tiles; tile += most) {
      const int count = Min(most, tiles - tile);
      block_.Prefetch(count * L * width * kEighthsInTransposing / 8);
      move(tile * width, count);
    }
  }

  void DoTiles(const Section& section) {
    const int width = int(block_.width);
    const bool slopes_vary = task_.slopes.data && block_.slope_step;  // from row to row
    if (task_.slopes.data && !slopes_vary && spread_ != &section) {
      V* const spread = block_.ColumnsOf(0, 0, 0).slopes;
      for (int i = 0; i < width; ++i) spread[i] = Splat(block_.slopes[i]);
      spread_ = &section;
    }
    for (int row = 0; row < block_.padded_rows; row += kMaxTiles * L) {
      const int first = row * width, tiles = Min((block_.padded_rows - row) / L, kMaxTiles);
      const FactorColumns<T> all = block_.ColumnsOf(tiles, width, block_.slope_step);
      InTurns(tiles, [&](int at, int count) ESOC_LAMBDA {
        const int from = first + at * L;
        block_.Transpose(from, slopes_vary ? block_.slopes + from : nullptr, count,
                         all.From(at));
      });
      for (int i = 0; i < section.families; ++i) {
        const Family& family = task_.families[section.first_family + i];
        for (int k = 0; k < family.factors; ++k) {
          const Factor factor = task_.factors[family.first_factor + k];
          const FactorColumns<T> own = all.From(factor.start);
          const int numbers = tiles * L * (factor.p + factor.q);
          block_.Prefetch(Min(numbers * kEighthsInSolving / 8, kNumbersInTurn));
          if (IsShort(family)) block_.Solve(family, factor.p, factor.q, own);
          if (!IsEntrywise(family)) continue;
          WithEntry(family, [&](auto entry) ESOC_LAMBDA {
            V* const result = own.result();
            for (int at = 0; at < tiles * width; at += width) {
              for (int j = at; j < at + factor.p; ++j)
                result[j] = entry(own.point[j], result[j]);
            }
          });
        }
      }
      InTurns(tiles, [&](int at, int count) ESOC_LAMBDA {
        ToRows(all.result() + at, width, count, block_.output + first + at * L);
      });
    }
  }

  // Calls visit(start, factor, start of its slopes) for a family in each row of the block.
  template <class Visit>
  ESOC_INLINE void ForFactors(const Family& family, Visit visit) const {
    const int rows = block_.rows, width = int(block_.width), step = block_.slope_step;
    for (int i = 0; i < family.factors; ++i) {
      const Factor factor = task_.factors[family.first_factor + i];
      for (int row = 0; row < rows; ++row) {
        visit(row * width + factor.start, factor, row * step + factor.start);
      }
    }
  }

  void DoEntries(const Family& family) {
    const T *const input = block_.input, *const change = block_.IsLinear() ? block_.change
                                                                           : block_.input;
    T* const output = block_.output;
    WithEntry(family, [&](auto entry) ESOC_LAMBDA {
      ForFactors(family, [&](int start, Factor factor, int) ESOC_LAMBDA {
        for (int i = start, end = start + factor.p; i < end; i += L)
          StoreFirst(entry(Load(input + i), Load(change + i)), output + i, end - i);
      });
    });
  }

  void DoLongFactor(const Family& family, Factor factor, Storage storage, const void* input,
                    const void* change, const void* slopes, void* output) const {
    V scale, cut;
    Task task;
    task.storage = storage;
    task.p = factor.p;
    task.q = factor.q;
    task.packed = true;
    task.negate = family.kind == Kind::kExtendedDual;
    task.input.z = const_cast<void*>(input);
    task.tangent.z = block_.IsLinear() ? const_cast<void*>(change) : nullptr;
    task.slopes.data = family.is_sloped ? slopes : nullptr;
    task.primal.z = task.dual.z = output;
    task.active_set = {&scale, &cut};
    using Row = LongRow<T>;
    Row::ForAll(task, 0, 1, nullptr, nullptr,
                family.is_sloped ? SolveFactors<true, Row> : SolveFactors<false, Row>);
  }

  void DoLongFactors(const Family& family) const {
    ForFactors(family, [&](int start, Factor factor, int slope) {
      DoLongFactor(family, factor, kPlain<T>, block_.input + start, block_.change + start,
                   block_.slopes + slope, block_.output + start);
    });
  }

  // One factor that is too long for a block is read where it lies.
  void DoLongSection(const Section& section, int64_t row) const {
    const Family& family = task_.families[section.first_family];
    const auto at = [](const void* array, int64_t bytes) {
      return (char*)((uintptr_t)array + bytes);
    };
    const int64_t first = row * task_.width + section.start;
    const int64_t bytes = first * BytesOf(task_.storage);
    const int64_t slope = task_.slopes.is_shared ? section.start : first;
    DoLongFactor(family, task_.factors[family.first_factor], task_.storage,
                 at(task_.input, bytes), at(task_.change, bytes),
                 at(task_.slopes.data, slope * sizeof(T)), at(task_.output, bytes));
  }

  const FactorsTask& task_;
  Block<T> block_;
  Steps<T> steps_{block_};
  const Section* spread_ = nullptr;  // whose shared slopes lie in the columns
};

}  // namespace
}  // namespace esoc
