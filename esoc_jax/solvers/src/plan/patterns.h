// The patterns of P, A and the lifted G, from the entries that a task holds.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "../problem/item.h"
#include "../problem/lifting.h"

namespace esoc {
namespace {

using Ints = std::vector<int>;

// Stably, by keys below `limit`.
inline Ints SortedBy(const Ints& keys, int limit, const Ints& items) {
  Ints next(limit + 1), sorted(items.size());
  for (const int item : items) ++next[keys[item] + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (const int item : items) sorted[next[keys[item]]++] = item;
  return sorted;
}

// Where a matrix may be nonzero. A place may be repeated, or lie outside the shape.
struct Places {
  Ints rows, columns;

  int count() const { return rows.size(); }
  void Add(int row, int column) {
    rows.push_back(row);
    columns.push_back(column);
  }
  bool operator==(const Places& other) const {
    return rows == other.rows && columns == other.columns;
  }
};

struct CompressedRows {
  Ints starts, columns;
  Ints slots;  // of each of the places; -1 for those outside the shape

  CompressedRows(const Places& places, int row_count, int column_count)
      : starts(row_count + 1), slots(places.count(), -1) {
    Ints inside;
    for (int k = 0; k < places.count(); ++k) {
      if (unsigned(places.rows[k]) < unsigned(row_count) &&
          unsigned(places.columns[k]) < unsigned(column_count))
        inside.push_back(k);
    }
    int last_row = -1;
    for (const int k :
         SortedBy(places.rows, row_count, SortedBy(places.columns, column_count, inside))) {
      if (places.rows[k] != last_row || places.columns[k] != columns.back()) {
        columns.push_back(places.columns[k]);
        ++starts[(last_row = places.rows[k]) + 1];
      }
      slots[k] = columns.size() - 1;
    }
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
  }

  int rows() const { return starts.size() - 1; }
  Pattern View() const { return {int(columns.size()), starts.data(), columns.data()}; }

  // Calls visit(column).
  template <class Visit>
  void ForEachIn(int row, Visit visit) const {
    for (int k = starts[row]; k < starts[row + 1]; ++k) visit(columns[k]);
  }
};

// The entries of a dense matrix that are nonzero in any of the problems seen so far.
struct Nonzeros {
  std::vector<bool> marks;
  std::vector<size_t> offsets;

  // Stops early once there are more than `most`. A problem with a NaN is refused, so one of
  // its NaNs is enough to mark.
  template <class T>
  void Add(const T* values, size_t most) {
    constexpr size_t kRun = 16;
    for (size_t begin = 0; begin < marks.size() && offsets.size() <= most; begin += kRun) {
      const size_t end = std::min(begin + kRun, marks.size());
      std::make_unsigned_t<typename Number<T>::Bits> bits[kRun], any = 0;
      if (end - begin == kRun) {
        std::memcpy(bits, values + begin, sizeof bits);
        for (const auto each : bits) any |= each;
        if (any << 1 == 0) continue;  // all are zeros, of either sign
      }
      for (size_t k = begin; k < end; ++k) {
        if (values[k] == 0) continue;
        if (!marks[k]) offsets.push_back(k);
        marks[k] = true;
        if (!std::isfinite(values[k])) return;
      }
    }
  }
};

// Those of one problem's sparse matrix, or the nonzeros of a dense one in any of the
// problems. Returns false if they are more than `most`.
inline bool FindPlaces(const ConicTask& task, const BatchedMatrix& matrix, int rows,
                       ProblemRange problems, int64_t most, Places& places) {
  if (matrix.is_sparse) {
    if (matrix.count > most) return false;
    const Item item(task, problems.begin);
    const int *const i = (int*)item.Of(matrix.rows), *const j =
                                                         (int*)item.Of(matrix.columns);
    places = {{i, i + matrix.count}, {j, j + matrix.count}};
    return true;
  }
  Nonzeros found = {std::vector<bool>(size_t(rows) * task.n), {}};
  const char* latest = nullptr;  // a batch meets its distinct matrices in their order
  for (int64_t index = problems.begin; index < problems.end; ++index) {
    const char* const data = Item(task, index).Of(matrix.values);
    if (latest && data <= latest) continue;
    latest = data;
    task.is_single ? found.Add((const float*)data, most)
                   : found.Add((const double*)data, most);
    if (found.offsets.size() > size_t(most)) return false;
  }
  for (const size_t offset : found.offsets) places.Add(offset / task.n, offset % task.n);
  return true;
}

// The places of G in the order of StandardForm::LiftSparse, and then those of new
// variables.
inline Places LiftedPlaces(const Lifting& lifting, const CompressedRows& A, Places& links) {
  std::vector<double> ones(A.rows(), 1);
  const Array slopes(ones.data(), ones.size());
  Places places;
  for (const Place& place : lifting) {
    Lifting::ForEachTerm(place, place.kind, slopes, [&](int row, double, int entry) {
      if (entry < 0) return links.Add(row, Lifting::Earlier(entry));
      A.ForEachIn(entry, [&](int column) { places.Add(row, column); });
    });
  }
  for (const Place& place : lifting)
    Lifting::ForEachOwnT(place, slopes, [&](int row, double) { places.Add(row, place.t); });
  return places;
}

}  // namespace
}  // namespace esoc
