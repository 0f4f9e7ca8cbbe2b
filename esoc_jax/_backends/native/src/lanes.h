// Tiles of factors that lie in columns, with a factor in each lane. It has the interface of
// strip.h, and needs vertical operations alone.
#pragma once

#include "jacobian.h"
#include "project.h"

namespace esoc {
namespace {

// The columns of z and then of w. The result takes the place of the last that is not null.
template <class T>
struct FactorColumns {
  Vector<T>*point, *tangent, *slopes;
  int tiles;
  int step, slope_step;  // in columns, from one tile to the next

  FactorColumns From(int start) const {
    return {point + start, tangent ? tangent + start : nullptr, slopes + start, tiles, step,
            slope_step};
  }
  Vector<T>* result() const { return tangent ? tangent : point; }
};

template <class T>
class Lanes : public Tiles<T> {
 public:
  using Base = Tiles<T>;
  using Base::kMaxTiles, Base::L, Base::task, Base::tiles;
  using typename Base::Field, typename Base::Pair, typename Base::V;

  // The task gives the factor's size and kind, and whether it has slopes.
  static void Solve(Task& task, const FactorColumns<T>& columns, T* scratch);

  Pair Read(const Point& point, T /* what z is padded with */) const {
    T* const z = (T*)point.z;
    return {{z, step_, task.p, 0, L}, {z + task.p * L, step_, task.q, 0, L}};
  }
  template <class Fill>
  ESOC_INLINE void Write(const Point& point, Fill write) const {
    write(Read(point, 0));
  }
  void ReadPerRow(const void* array, V* to) const { WritePerRow((const V*)array, to, {}); }
  void WritePerRow(const V* from, void* array, Storage) const {
    for (int i = 0, count = tiles; i < count; ++i) Store(from[i], (T*)array + i * L);
  }

  template <int kCount, class Entry, class... Fields>
  void Map(const Field out, V (&per_row)[kCount][kMaxTiles], Entry entry,
           const Fields... fields) const {
    const auto map = [&](const Field out) ESOC_LAMBDA {
      for (int tile = 0, count = tiles; tile < count; ++tile) {
        V numbers[kCount];
        Unroll<kCount>([&](auto k) ESOC_LAMBDA { numbers[k] = per_row[k][tile]; });
#pragma GCC unroll 3
        for (int64_t i = 0; i < out.width; ++i) {
          const auto at = [=](const Field& field)
                              ESOC_LAMBDA { return Base::ColumnAt(field, tile, i, L); };
          Store(entry(numbers, Load(at(fields))...), at(out));
        }
      }
    };
    AtKnownWidth<Lanes>(map, out);
  }

 private:
  Lanes(const Task& task, const FactorColumns<T>& columns, T* scratch)
      : Base(task, scratch), step_(columns.step) {
    this->Take(0, columns.tiles * L);
    this->input = Read(task.input, 0);
    this->slopes = {(T*)columns.slopes, columns.slope_step, task.p, 0, L};
  }

  const int64_t step_;
};

// The product finds the root again, which costs less than storing it would.
template <bool kSloped, class Rows>
void SolveFactors(Rows& rows) {
  const Solution<Rows, kSloped> solution(rows);
  const Task& task = rows.task;
  if (!task.tangent.z) return task.negate ? solution.WriteDual() : solution.WritePrimal();
  solution.WriteActiveSet();
  SmoothPiece<Rows, kSloped> piece(rows);
  if (task.negate) return piece.template WriteProduct<true>(task.dual);
  piece.template WriteProduct<false>(task.primal);
}

template <class T>
void Lanes<T>::Solve(Task& task, const FactorColumns<T>& columns, T* scratch) {
  V scale[kMaxTiles], cut[kMaxTiles];
  task.input.z = columns.point;
  task.tangent.z = columns.tangent;
  task.primal.z = task.dual.z = columns.result();
  task.active_set = {scale, cut};
  Lanes lanes(task, columns, scratch);
  task.slopes.data ? SolveFactors<true>(lanes) : SolveFactors<false>(lanes);
}

}  // namespace
}  // namespace esoc
