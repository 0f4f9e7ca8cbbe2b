// L D L' of a sparse quasi-definite matrix, by supernodes and with no pivoting.
//
// Such a matrix has one in any order, and each pivot's sign is known beforehand. The factor
// is stored as the rows of L'.
#pragma once

#include "../plan/structure.h"
#include "dense.h"

namespace esoc {
namespace {

class Ldl {
 public:
  Ldl(Memory& memory, const Elimination& plan)
      : plan_(plan),
        values_(memory, plan.value_count + kOverrun),
        pivots_(memory, plan.size),
        reciprocals_(memory, plan.size),
        terms_(memory, plan.size),
        kept_(memory, plan.size),
        tile_(memory, kPad, plan.tallest + kOverrun) {}

  // `edges` are the entries above the diagonal. The diagonal's signs are the pivots'. A
  // pivot that rounding has swamped is raised to its own uncertainty. Returns the least
  // share of its terms that a pivot kept, which is negative if one had the wrong sign.
  double Factorize(Array diagonal, Array edges) {
    Fill(values_, 0);
    for (int k = 0; k < plan_.edge_count; ++k) values_[plan_.edge_targets[k]] = edges[k];
    Copy(diagonal, pivots_);
    Assign(terms_, [&](int i) { return Abs(pivots_.Lanes(i)); });
    for (int k = 0; k < plan_.supernode_count; ++k) {
      const Supernode node = plan_.supernodes[k];
      if (node.width == 1) {
        FactorizeRow(node, 0);
        UpdateFromRow(node);
        continue;
      }
      for (int row = 0; row < node.width; ++row) {
        if (row > 0) SubtractEarlierRows(node, row);
        FactorizeRow(node, row);
      }
      UpdateFromRows(node);
    }
    V least = Splat(1.0);
    for (int i = 0; i < plan_.size; i += kStep) {
      const V terms = terms_.Lanes(i);
      least = Min(least, terms > 0 ? kept_.Lanes(i) / terms : least);
    }
    return -MaxLane(-least);
  }

  // Most supernodes are single short rows, which get loops of their own.
  void Solve(Array x) const {
    const Supernode *const begin = plan_.supernodes, *const end =
                                                         begin + plan_.supernode_count;
    for (const Supernode* node = begin; node < end; ++node) {
      if (node->width > 1) {
        Forward(*node, x);
        continue;
      }
      const double *const row = &values_[node->values], known = x[node->first];
      const int* const columns = plan_.columns + node->columns;
      for (int b = 1; b < node->height; ++b) x[columns[b]] -= row[b] * known;
    }
    Assign(x, [&](int i) { return x.Lanes(i) * reciprocals_.Lanes(i); });
    for (const Supernode* node = end; node-- > begin;) {
      if (node->width > 1) {
        Backward(*node, x);
        continue;
      }
      const double* const row = &values_[node->values];
      const int* const columns = plan_.columns + node->columns;
      double sum = x[node->first];
      for (int b = node->height - 1; b > 0; --b) sum -= row[b] * x[columns[b]];
      x[node->first] = sum;
    }
  }

 private:
  static constexpr int kOverrun = 3 * kPad;  // a tile reads past the end of a row
  static constexpr int kWide = 4;            // rows, from which a solve gathers its vector
  static constexpr double kPivotNoise = 8 * kEpsilon;

  double* RowOf(Supernode node, int row) const {
    return &values_[node.values + row * node.height];
  }

  // Divides a row by its pivot, once all its updates have come.
  ESOC_INLINE void FactorizeRow(Supernode node, int row) {
    double* const out = RowOf(node, row);
    const int index = node.first + row;
    const int* const columns = plan_.columns + node.columns;
    // The diagonal's own entry holds only the updates.
    const double sign = __builtin_copysign(1.0, pivots_[index]);
    const double kept = kept_[index] = sign * (pivots_[index] + out[row]);
    pivots_[index] = sign * Max(Abs(kept), kPivotNoise * terms_[index]);
    const double reciprocal = reciprocals_[index] = 1 / pivots_[index];
    for (int b = row + 1; b < node.height; ++b) {
      const double entry = out[b];
      out[b] = entry * reciprocal;
      terms_[columns[b]] += Abs(entry * out[b]);
    }
  }

  void SubtractEarlierRows(Supernode node, int row) const {
    double factors[kWidestSupernode];
    for (int k = 0; k < row; ++k)
      factors[k] = RowOf(node, k)[row] * pivots_[node.first + k];
    const Array sums = Combine(factors, node, row, row);
    double* const out = RowOf(node, row);
    for (int b = row; b < node.height; ++b) out[b] -= sums[b - row];
  }

  // The sum of the first rows times their factors, from column `begin` on.
  ESOC_INLINE Array Combine(const double* factors, Supernode node, int rows,
                            int begin) const {
    const Array sums = tile_[0];
    for (int b = begin; b < node.height; b += 2 * kStep) {
      V low = {}, high = {};
      const double* from = RowOf(node, 0) + b;
      for (int k = 0; k < rows; ++k, from += node.height) {
        low += factors[k] * Load(from);
        high += factors[k] * Load(from + kStep);
      }
      sums.Set(b - begin, low);
      sums.Set(b - begin + kStep, high);
    }
    return sums;
  }

  // Subtracts factor * from[b] from the row that column a names, for each b from a on.
  ESOC_INLINE void Scatter(Supernode node, int a, double factor, const double* from) const {
    double* const to = &values_[plan_.row_starts[plan_.columns[node.columns + a]]];
    const int* const places = plan_.places + (plan_.place_starts[node.columns + a] + a);
    for (int b = 0; b < node.height - a; ++b) to[places[b]] -= factor * from[b];
  }

  ESOC_INLINE void UpdateFromRow(Supernode node) const {
    const double *const row = RowOf(node, 0), pivot = pivots_[node.first];
    for (int a = 1; a < node.height; ++a) Scatter(node, a, row[a] * pivot, row + a);
  }

  void UpdateFromRows(Supernode node) const {
    double left[kWidestSupernode][kPad];
    for (int a = node.width; a < node.height; a += kPad) {
      for (int k = 0; k < node.width; ++k) {
        for (int i = 0; i < kPad; i += kStep)
          Store(Load(RowOf(node, k) + a + i) * pivots_[node.first + k], left[k] + i);
      }
      const int length = node.height - a;
      ForEachTile(0, length, [&](auto vectors, int b) ESOC_LAMBDA {
        MultiplyTile<decltype(vectors)::value>(
            {left[0], 1, kPad}, RowOf(node, 0) + a + b, node.height, node.width,
            [&](int i, int j, V sum) ESOC_LAMBDA { tile_[i].Set(b + j * kStep, sum); });
      });
      for (int i = 0; i < Min(kPad, length); ++i) Scatter(node, a + i, 1, &tile_[i][i]);
    }
  }

  __attribute__((noinline)) void Forward(Supernode node, Array x) const {
    const int* const columns = plan_.columns + node.columns;
    const int direct = node.width < kWide ? node.height : node.width;
    for (int k = 0; k < node.width; ++k) {
      const double *const row = RowOf(node, k), known = x[node.first + k];
      for (int b = k + 1; b < direct; ++b) x[columns[b]] -= row[b] * known;
    }
    if (direct == node.height) return;
    const Array sums = Combine(&x[node.first], node, node.width, direct);
    for (int b = direct; b < node.height; ++b) x[columns[b]] -= sums[b - direct];
  }

  __attribute__((noinline)) void Backward(Supernode node, Array x) const {
    const int* const columns = plan_.columns + node.columns;
    const int direct = node.width < kWide ? node.height : node.width;
    const Array gathered = tile_[0].Part(0, node.height - direct);
    for (int b = 0; b < gathered.count; ++b) gathered[b] = x[columns[direct + b]];
    for (int k = node.width - 1; k >= 0; --k) {
      double* const row = RowOf(node, k);
      double sum = x[node.first + k];
      if (gathered.count) sum -= Dot(gathered, {row + direct, gathered.count});
      for (int b = direct - 1; b > k; --b) sum -= row[b] * x[columns[b]];
      x[node.first + k] = sum;
    }
  }

  const Elimination plan_;
  const Array values_, pivots_, reciprocals_;
  const Array terms_, kept_;  // of each pivot: the sum of their sizes, and what is left
  const Matrix tile_;
};

}  // namespace
}  // namespace esoc
