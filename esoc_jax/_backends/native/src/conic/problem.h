// One of the user's problems, read from a task in doubles.
#pragma once

#include "../task.h"
#include "factorizations.h"
#include "lifting.h"

namespace esoc {

namespace ESOC_VARIANT {
extern const Routines kFor_double;
}

namespace {

// One problem's items in the arrays of a task.
class Item {
 public:
  Item(const ConicTask& task, int64_t index) : task_(task) {
    for (int axis = task.axes - 1; axis >= 0; index /= task.batch[axis--]) {
      position_[axis] = index % task.batch[axis];
    }
  }

  char* Of(const Batched& array) const {
    char* data = static_cast<char*>(array.data);
    for (int axis = 0; data && axis < task_.axes; ++axis) {
      data += position_[axis] * array.strides[axis];
    }
    return data;
  }

  void Read(const Batched& array, Array to, size_t first = 0) const {
    if (to.count == 0) return;
    if (!task_.is_single) return Copy({(double*)Of(array) + first, to.count}, to);
    const float* const from = (const float*)Of(array) + first;
    for (int i = 0; i < to.count; ++i) to[i] = from[i];
  }
  void Read(const Batched& array, const Matrix& to) const {
    for (int i = 0; i < to.rows; ++i)
      Read(array, to[i].Part(0, to.columns), size_t(i) * to.columns);
  }
  double Read(const Batched& array) const {
    double value;
    Read(array, {&value, 1});
    return value;
  }

  void Write(Array from, const Batched& array, size_t first = 0) const {
    if (from.count == 0) return;
    if (!task_.is_single) return Copy(from, {(double*)Of(array) + first, from.count});
    float* const to = (float*)Of(array) + first;
    for (int i = 0; i < from.count; ++i) to[i] = float(from[i]);
  }
  void Write(double value, const Batched& array) const { Write({&value, 1}, array); }

 private:
  const ConicTask& task_;
  int64_t position_[kMaxBatchAxes];
};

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
  const int n, m;
  const double eps;  // of the data
  const Matrix P, A;
  const Array c, b, slopes;

  Problem(Memory& memory, const ConicTask& task, const Lifting& lifting)
      : task(task),
        lifting(lifting),
        n(task.n),
        m(task.m),
        eps(task.is_single ? Number<float>::kEpsilon : kEpsilon),
        P(memory, task.P.data ? n : 0, n),
        A(memory, m, n),
        c(memory, n),
        b(memory, m),
        slopes(memory, m),
        scaled_slopes_(memory, m),
        negated_(memory, m),
        scratch_(memory.Take<char>(ScratchBytes() + kScratchAlignment)) {}

  void Read(const Item& item) {
    item.Read(task.P, P);
    item.Read(task.A, A);
    item.Read(task.c, c);
    item.Read(task.b, b);
    task.slopes.data ? item.Read(task.slopes, slopes) : Fill(slopes, 1);
  }

  bool IsMasked(int entry) const { return b[entry] == kInf; }

  bool IsFinite() const {
    if (Max(Max(Largest(P.All()), Largest(A.All())), Largest(c)) == kInf) return false;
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

  // As with_margin in arguments.py. `work` has at least n rows.
  bool IsConvex(Cholesky& work, Array sizes) const {
    const double least = shared::INDEFINITE_IN_EPS * eps * Largest(P.All());
    if (least == 0) return true;
    for (int i = 0; i < n; ++i) sizes[i] = 1 / Sqrt(Max(Abs(P[i][i]), least));
    Fill(work.matrix.All(), 0);
    for (int i = 0; i < work.matrix.rows; ++i) {
      for (int j = i; j < n; ++j) work.matrix[i][j] = P[i][j] * sizes[i] * sizes[j];
      work.matrix[i][i] += Max(shared::LEAST_INDEFINITE, shared::INDEFINITE_IN_EPS * eps);
    }
    return work.Factorize() > 0;
  }

  // Splits v into y in the dual cone and -s in the negated cone, with the library's own
  // projection. The cone is that of all rows * s.
  void Decompose(Array rows, Array v, Array y, Array s) const {
    SetMultiple(-1, v, negated_);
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
      for (int i = first; i < end && Lifting::IsExtended(place); ++i) {
        const double ratio = place.q ? rows[i] / rows[end] : 1;
        scaled_slopes_[i] = is_dual ? slopes[i] / ratio : slopes[i] * ratio;
      }
      Project(place, !is_dual, v, y);
      Project(place, is_dual, negated_, s);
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
