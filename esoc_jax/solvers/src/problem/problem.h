// One of the user's problems, read from a task in doubles.
#pragma once

#include "_backends/native/src/task.h"
#include "data_matrix.h"
#include "lifting.h"
#include "relaxation.h"

namespace esoc {

namespace ESOC_VARIANT {
extern const Routines kFor_double;
}

namespace {

// x with its multipliers and slacks.
struct Iterate {
  Array x, y, s;

  Iterate(Memory& memory, int n, int m) : x(memory, n), y(memory, m), s(memory, m) {}
  void Clear() const {
    Fill(x, 0);
    Fill(y, 0);
    Fill(s, 0);
  }
  void CopyTo(const Iterate& other) const {
    Copy(x, other.x);
    Copy(y, other.y);
    Copy(s, other.s);
  }
};

// As Scaling in equilibration.py: x is in units of columns * primal, y of rows * dual, and
// s of primal / rows.
struct Units {
  Array rows, columns;
  double curvature = 0, primal = 1, dual = 1;

  Units(Memory& memory, int n, int m) : rows(memory, m), columns(memory, n) {}
};

class Problem {
 public:
  const ConicTask& task;
  const Lifting& lifting;
  const Structure* const structure;  // null if the algebra is dense
  const int n, m;
  const double eps;  // of the data
  const DataMatrix P, A;
  const Array c, b, slopes;
  const Relaxation relaxation;

  Problem(Memory& memory, const ConicTask& task, const Lifting& lifting,
          const Structure* structure)
      : task(task),
        lifting(lifting),
        structure(structure),
        n(task.n),
        m(task.m),
        eps(task.is_single ? Number<float>::kEpsilon : kEpsilon),
        P(memory, task.has_p ? n : 0, n, structure ? &structure->P : nullptr),
        A(memory, m, n, structure ? &structure->A : nullptr),
        c(memory, n),
        b(memory, m),
        slopes(memory, m),
        relaxation(memory, task, m),
        scaled_slopes_(memory, m),
        negated_(memory, m),
        scratch_(memory.Take<char>(ScratchBytes() + kScratchAlignment)) {}

  void Read(const Item& item) {
    P.Read(item, task.P, structure ? structure->p_slots : nullptr);
    A.Read(item, task.A, structure ? structure->a_slots : nullptr);
    item.Read(task.c, c);
    item.Read(task.b, b);
    task.slopes.data ? item.Read(task.slopes, slopes) : Fill(slopes, 1);
    if (relaxation.has_smoothing) item.Read(task.smoothing, relaxation.smoothing);
    if (relaxation.has_limits) item.Read(task.limits, relaxation.limits);
  }

  bool IsMasked(int entry) const { return b[entry] == kInf; }

  bool IsFinite() const {
    if (Max(Max(P.Largest(), A.Largest()), Largest(c)) == kInf) return false;
    if (Max(Largest(relaxation.smoothing), Largest(relaxation.limits)) == kInf)
      return false;
    const double limit =
        task.is_single ? Number<float>::kMaxSlope : Number<double>::kMaxSlope;
    for (const Place& place : lifting) {
      for (int i = 0; i < place.p + place.q; ++i) {
        const int entry = place.entry + i;
        const bool may_be_masked =
            i < place.p && place.kind != Kind::kZero &&
            (place.kind != Kind::kMonotone || !i || IsMasked(entry - 1));
        if (IsMasked(entry) ? !may_be_masked : !(Abs(b[entry]) < kInf)) return false;
        if (!(slopes[entry] >= 1 / limit && slopes[entry] <= limit)) return false;
      }
    }
    return true;
  }

  // What rounding may have taken from each diagonal entry of P, as with_margin in
  // arguments.py has it. With these added, a P that is not clearly indefinite is definite.
  void FindMargins(Array margins) const {
    const double rounding = shared::INDEFINITE_IN_EPS * eps, least = rounding * P.Largest();
    for (int j = 0; j < n; ++j) {
      const double size = least > 0 ? Max(Abs(P.Diagonal(j)), least) : 1;
      margins[j] = Max(shared::LEAST_INDEFINITE, rounding) * size;
    }
  }

  // The slopes of the cone of all rows * s.
  Array ScaledSlopes(Array rows) const {
    for (const Place& place : lifting) {
      const int end = place.entry + place.p;
      for (int i = place.entry; i < end && Lifting::IsExtended(place); ++i) {
        const double ratio = place.q ? rows[i] / rows[end] : 1;
        scaled_slopes_[i] =
            place.kind == Kind::kExtended ? slopes[i] * ratio : slopes[i] / ratio;
      }
    }
    return scaled_slopes_;
  }

  // Splits v into y in the dual cone and -s in the negated cone, with the library's own
  // projection. The cone is that of all rows * s.
  void Decompose(Array rows, Array v, Array y, Array s) const {
    SetMultiple(-1, v, negated_);
    ScaledSlopes(rows);
    for (const Place& place : lifting) {
      const int first = place.entry, end = first + place.p;
      for (int i = first; i < end && place.head < 0; ++i) {
        const bool presses =
            place.kind == Kind::kZero || (place.kind != Kind::kFree && v[i] > 0);
        y[i] = presses ? v[i] : 0;
        s[i] = presses ? 0 : 0 - v[i];
      }
      if (place.head < 0) continue;
      const bool is_dual =
          place.kind == Kind::kExtendedDual || place.kind == Kind::kMonotoneDual;
      Project(place, !is_dual, v, y);
      Project(place, is_dual, negated_, s);
    }
  }

  // The same for a root in these units, whose rows may be relaxed.
  void Split(const Units& units, Array v, Array y, Array s) const {
    Decompose(units.rows, v, y, s);
    const double per_width = 1 / (Sqrt(units.primal) * Sqrt(units.dual));
    for (int i = 0; i < relaxation.limits.count; ++i) {
      Relax(v[i], relaxation.smoothing[i] * per_width,
            relaxation.limits[i] / (units.rows[i] * units.dual), y[i], s[i]);
    }
  }

 private:
  Task ProjectionOf(const Place& place) const {
    Task projection;
    const bool is_monotone = Lifting::IsMonotone(place);
    projection.operation = is_monotone ? Operation::kMonotone : Operation::kProject;
    projection.storage = Storage::kFloat64;
    projection.p = place.p;
    projection.q = place.q;
    projection.packed = true;
    if (!is_monotone && scaled_slopes_.data) {
      projection.slopes = {&scaled_slopes_[place.entry], true};
    }
    return projection;
  }

  size_t ScratchBytes() const {
    size_t bytes = 0;
    for (const Place& place : lifting) {
      if (place.head < 0) continue;
      bytes = Max(bytes, ESOC_VARIANT::kFor_double.scratch_bytes(ProjectionOf(place)));
    }
    return bytes;
  }

  void Project(const Place& place, bool onto_dual, Array from, Array to) const {
    Task projection = ProjectionOf(place);
    projection.negate = onto_dual;
    projection.input.z = &from[place.entry];
    (onto_dual ? projection.dual : projection.primal).z = &to[place.entry];
    void* const scratch = scratch_ + -size_t(scratch_) % kScratchAlignment;
    ESOC_VARIANT::kFor_double.run(projection, 0, 1, scratch, nullptr);
  }

  const Array scaled_slopes_, negated_;
  char* const scratch_;
};

}  // namespace
}  // namespace esoc
