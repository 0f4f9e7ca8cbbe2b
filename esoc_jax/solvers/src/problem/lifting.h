// Writes each of the library's cones with equations, inequalities and second order cones.
//
//   cone             inequalities         second order cone
//   extended         x_i - a_i t          (t, u), with a new variable t
//   its dual         y_i                  (a'y, v)
//   monotone         x_i - x_(i+1)        (x_p, u)
//   its dual         y_1 + ... + y_i      (y_1 + ... + y_p, v)
//
// An extended cone with p = 1 needs neither t nor an inequality. Multipliers are lifted by
// the line of the dual cone.
#pragma once

#include "../algebra/dense.h"
#include "../conic_task.h"

namespace esoc {
namespace {

// Slacks lie in a cone, and multipliers in its dual.
enum class Side { kCone, kDual };

constexpr Kind KindOn(Side side, Kind kind) {
  return side == Side::kCone || kind == Kind::kNonnegative ? kind : Kind(int(kind) ^ 1);
}

// Where a block's entries are in the user's problem, and in the lifted one.
struct Place : Block {
  int entry = 0;
  int row = 0, row_count = 0;  // its equations or inequalities
  int head = -1;               // the first row of its second order cone, if it has one
  int t = -1;                  // the column of its new variable, if it has one
};

struct Run {
  int first, count;
};

// The lifted rows are the inequalities, then the equations, then the second order cones.
class Lifting {
 public:
  int columns, rows = 0;
  int orthant_rows = 0;  // the first inequalities, which come from the user's orthants
  int inequalities = 0;  // rows of the form 0 <= 1 make this a multiple of four
  int real_inequalities = 0;
  int linear_rows = 0;  // with the equations
  int cone_count = 0;
  Run* const cones;

  Lifting(Memory& memory, const ConicTask& task)
      : columns(task.n),
        cones(memory.Take<Run>(task.block_count)),
        places_(memory.Take<Place>(task.block_count)),
        count_(memory.has_run_out() ? 0 : task.block_count) {
    for (int i = 0, entry = 0; i < count_; entry += places_[i].p + places_[i].q, ++i) {
      places_[i] = {task.blocks[i], entry};
    }
    for (Place& place : *this) {
      if (place.kind == Kind::kNonnegative) GiveRows(place, place.p);
    }
    orthant_rows = rows;
    for (Place& place : *this) {
      if (IsExtended(place)) GiveRows(place, place.p > 1 ? place.p : 0);
      if (IsMonotone(place)) GiveRows(place, place.p - 1);
    }
    real_inequalities = rows;
    inequalities = rows = Padded(rows);
    for (Place& place : *this) {
      if (place.kind == Kind::kZero) GiveRows(place, place.p);
    }
    linear_rows = rows;
    for (Place& place : *this) {
      if (!IsExtended(place) && !IsMonotone(place)) continue;
      if (place.kind == Kind::kExtended && place.p > 1) place.t = columns++;
      cones[cone_count++] = {place.head = rows, place.q + 1};
      rows += place.q + 1;
    }
  }

  Place* begin() const { return places_; }
  Place* end() const { return places_ + count_; }

  static bool IsExtended(const Block& block) {
    return block.kind == Kind::kExtended || block.kind == Kind::kExtendedDual;
  }
  static bool IsMonotone(const Block& block) {
    return block.kind == Kind::kMonotone || block.kind == Kind::kMonotoneDual;
  }

  // A partial sum adds to the one before it. So a term's source may be a lifted row that is
  // complete, and not an entry. This turns such a row into a negative entry, and back.
  static constexpr int Earlier(int row) { return -1 - row; }

  // Calls add(row, factor, entry) for each term of the linear map from a vector to its
  // lifted rows at t = 0.
  template <class Add>
  static void ForEachTerm(const Place& place, Kind kind, Array slopes, Add add) {
    const int p = place.p, x = place.entry, row = place.row, head = place.head;
    for (int j = 0; j < place.q; ++j) add(head + 1 + j, 1.0, x + p + j);
    for (int i = 0; i < place.row_count; ++i) {
      add(row + i, 1.0, x + i);
      if (kind == Kind::kMonotone) add(row + i, -1.0, x + i + 1);
      if (kind == Kind::kMonotoneDual && i > 0) add(row + i, 1.0, Earlier(row + i - 1));
    }
    if (kind == Kind::kExtended && p == 1) add(head, 1 / slopes[x], x);
    if (kind == Kind::kExtendedDual) {
      for (int i = 0; i < p; ++i) add(head, slopes[x + i], x + i);
    }
    if (IsMonotone(place)) add(head, 1.0, x + p - 1);
    if (kind == Kind::kMonotoneDual && p > 1) add(head, 1.0, Earlier(row + p - 2));
  }

  // Calls set(row, factor) for each entry of G in the column of the block's new variable.
  template <class Set>
  static void ForEachOwnT(const Place& place, Array slopes, Set set) {
    if (place.t < 0) return;
    for (int i = 0; i < place.p; ++i) set(place.row + i, slopes[place.entry + i]);
    set(place.head, -1.0);
  }

  // The linear map alone.
  void Map(Side side, Array slopes, Array vector, Array lifted) const {
    Fill(lifted, 0);
    for (const Place& place : *this) {
      ForEachTerm(
          place, KindOn(side, place.kind), slopes, [&](int row, double factor, int entry) {
            lifted[row] += factor * (entry < 0 ? lifted[Earlier(entry)] : vector[entry]);
          });
    }
  }

  // For a member of the cone or its dual. Each t is put well inside the room that it has.
  void Lift(Side side, Array slopes, Array member, Array lifted) const {
    Map(side, slopes, member, lifted);
    for (const Place& place : *this) {
      if (!HasOwnT(place, side)) continue;
      const Array x = member.Part(place.entry, place.p),
                  a = slopes.Part(place.entry, place.p);
      const double least = Norm(member.Part(place.entry + place.p, place.q));
      double most = kInf;
      for (int i = 0; i < place.p; ++i) most = Min(most, x[i] / a[i]);
      const bool has_room = most > least * (1 + shared::NO_ROOM);
      const double t = lifted[place.head] =
          has_room ? (least + Min(most, shared::ROOMIEST * (least + 1))) / 2 : least;
      for (int i = 0; i < place.p; ++i) {
        const double room = x[i] - a[i] * t;
        lifted[place.row + i] = room > shared::NO_ROOM * a[i] * t ? room : 0;
      }
    }
  }

  // The inverse of Lift. For multipliers it is also the transpose of Map.
  void Lower(Side side, Array slopes, Array lifted, Array vector) const {
    for (const Place& place : *this) {
      const Kind kind = KindOn(side, place.kind);
      const Array x = vector.Part(place.entry, place.p),
                  a = slopes.Part(place.entry, place.p);
      const int last = place.p - 1;
      Fill(x, 0);
      Copy(lifted.Part(place.row, place.row_count), x);
      if (place.head < 0) continue;
      const double head = lifted[place.head];
      Copy(lifted.Part(place.head + 1, place.q),
           vector.Part(place.entry + place.p, place.q));
      if (kind == Kind::kExtended) AddMultiple(head, a, x);
      if (kind == Kind::kExtendedDual && last == 0) x[0] = head / a[0];
      if (IsMonotone(place)) x[last] = head;
      for (int i = last; i > 0 && kind == Kind::kMonotone; --i) x[i - 1] += x[i];
      for (int i = last; i > 0 && kind == Kind::kMonotoneDual; --i) x[i] -= x[i - 1];
    }
  }

 private:
  static bool HasOwnT(const Place& place, Side side) {
    return KindOn(side, place.kind) == Kind::kExtended && place.p > 1;
  }

  void GiveRows(Place& place, int count) {
    place.row = rows;
    place.row_count = count;
    rows += count;
  }

  Place* const places_;
  const int count_;
};

// The nodes of the sparse algebra's matrix. The variables come first. A cone has two nodes,
// and so has a running sum.
struct NodeNumbers {
  int first_row, first_cone, first_sum;

  int Row(int row) const { return first_row + row; }
  int Cone(int cone) const { return first_cone + 2 * cone; }
  int Sum(int link) const { return first_sum + 2 * link; }
};

inline NodeNumbers NodesOf(const Lifting& lifting) {
  const int first_cone = lifting.columns + lifting.rows;
  return {lifting.columns, first_cone, first_cone + 2 * lifting.cone_count};
}

}  // namespace
}  // namespace esoc
