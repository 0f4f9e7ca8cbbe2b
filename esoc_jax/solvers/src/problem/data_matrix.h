// P, A or G, which is dense or sparse as the algebra is.
#pragma once

#include "../host.h"
#include "item.h"

namespace esoc {
namespace {

// Rows that also hold a multiple of an earlier row. Partial sums are stored so.
struct Links {
  int count = 0;
  const int *rows = nullptr, *sources = nullptr;
};

class DataMatrix {
 public:
  const int rows, columns;
  const Pattern* const pattern;  // null if it is dense
  const Matrix dense;
  const Array values;  // of the pattern's entries
  const Links links;
  const Array link_factors;

  DataMatrix(Memory& memory, int rows, int columns, const Pattern* pattern,
             Links links = {})
      : rows(rows),
        columns(columns),
        pattern(pattern),
        dense(memory, pattern ? 0 : rows, columns),
        values(memory, pattern ? pattern->count : 0),
        links(links),
        link_factors(memory, links.count),
        carried_(memory, links.count ? rows : 0) {}

  // The matrix must be zero.
  void Read(const Item& item, const BatchedMatrix& given, const int* slots) const {
    if (!rows) return;
    const char* const data = item.Of(given.values);
    if (!given.is_sparse && !pattern) return item.Read(given.values, dense);
    if (!given.is_sparse) {
      return ForEachEntry(
          [&](int i, int j, int k) { values[k] = item.At(data, size_t(i) * columns + j); });
    }
    const int *const i = (int*)item.Of(given.rows), *const j = (int*)item.Of(given.columns);
    for (int64_t k = 0; k < given.count; ++k) {
      if (unsigned(i[k]) >= unsigned(rows) || unsigned(j[k]) >= unsigned(columns)) continue;
      (pattern ? values[slots[k]] : dense[i[k]][j[k]]) += item.At(data, k);
    }
  }

  // Calls visit(row, column, slot). The matrix must be sparse.
  template <class Visit>
  ESOC_INLINE void ForEachEntry(Visit visit) const {
    for (int i = 0, k = 0; i < rows; ++i) {
      for (const int end = pattern->starts[i + 1]; k < end; ++k)
        visit(i, pattern->columns[k], k);
    }
  }

  double Largest() const { return esoc::Largest(pattern ? values : dense.All()); }

  double Diagonal(int i) const {
    if (!pattern) return dense[i][i];
    for (int k = pattern->starts[i]; k < pattern->starts[i + 1]; ++k) {
      if (pattern->columns[k] == i) return values[k];
    }
    return 0;
  }

  // It leaves out the row's link.
  template <class Entry = decltype(kItself)>
  ESOC_INLINE double RowTimes(int i, Array x, Entry entry = kItself) const {
    if (!pattern) return Dot(x, dense[i]);
    double sum = 0;
    for (int k = pattern->starts[i]; k < pattern->starts[i + 1]; ++k)
      sum += entry(values[k]) * x[pattern->columns[k]];
    return sum;
  }

  // Becomes diag(left) * from * diag(right), where `from` has the same pattern.
  template <class Left>
  void SetScaled(Left left, const DataMatrix& from, Array right) const {
    if (pattern) {
      ForEachEntry(
          [&](int i, int j, int k) { values[k] = left(i) * from.values[k] * right[j]; });
      for (int k = 0; k < links.count; ++k)
        link_factors[k] =
            left(links.rows[k]) / left(links.sources[k]) * from.link_factors[k];
      return;
    }
    for (int i = 0; i < rows; ++i) {
      const double factor = left(i);
      Assign(dense[i],
             [&](int j) { return factor * from.dense[i].Lanes(j) * right.Lanes(j); });
    }
  }

  MatrixView View() const {
    if (pattern)
      return {rows ? values.data : nullptr, pattern->starts, pattern->columns, 0};
    return {rows ? dense.data : nullptr, nullptr, nullptr, int64_t(dense.stride)};
  }

  // out = M x. Of a partial sum, magnitudes and squares are those of its terms.
  template <class Entry = decltype(kItself)>
  void Multiply(Array x, Array out, Entry entry = kItself) const {
    if (!pattern) return esoc::Multiply(dense, x, out, entry);
    for (int i = 0; i < rows; ++i) out[i] = RowTimes(i, x, entry);
    for (int k = 0; k < links.count; ++k)
      out[links.rows[k]] += entry(link_factors[k]) * out[links.sources[k]];
  }

  // out += M' y
  template <class Entry = decltype(kItself)>
  void AddTransposed(Array y, Array out, Entry entry = kItself) const {
    if (!pattern) return esoc::AddTransposed(dense, y, out, entry);
    if (links.count) {
      Copy(y.Part(0, rows), carried_);
      y = carried_;
    }
    for (int k = links.count - 1; k >= 0; --k)
      y[links.sources[k]] += entry(link_factors[k]) * y[links.rows[k]];
    for (int i = 0, k = 0; i < rows; ++i) {
      const double factor = y[i];
      for (const int end = pattern->starts[i + 1]; k < end; ++k)
        out[pattern->columns[k]] += entry(values[k]) * factor;
    }
  }

 private:
  const Array carried_;
};

}  // namespace
}  // namespace esoc
