// Vectors and row-major matrices of doubles.
//
// Every length is padded with zeros to a multiple of four, so most loops have no remainder.
#pragma once

#include "_base/src/simd.h"
#include "memory.h"
#include "shared_constants.h"

namespace esoc {
namespace {

using V = Vector<double>;
constexpr int kStep = kLanes<double>, kPad = 4;
constexpr double kEpsilon = Number<double>::kEpsilon, kInf = kInfinity<double>;
constexpr double kHalfRoot = 0.70710678118654752;
static_assert(kPad % kStep == 0);

constexpr int Padded(int count) { return (count + kPad - 1) / kPad * kPad; }

inline double Abs(double a) { return __builtin_fabs(a); }
inline V Abs(V v) { return (V)((Mask<double>)v & INT64_MAX); }
inline double Sqrt(double a) { return __builtin_sqrt(a); }
inline V Sqrt(V v) { return Sqrt<double>(v); }
inline double Quotient(double a, double b) { return b == 0 ? 0 : a / b; }

inline double Sum(V v) {
  return ReduceLanes<double>(v, [](V a, V b) { return a + b; })[0];
}
inline double MaxLane(V v) {
  return ReduceLanes<double>(v, [](V a, V b) { return Max(a, b); })[0];
}

// `count` numbers from `data`. The array does not own them.
struct Array {
  double* data = nullptr;
  int count = 0;

  Array(double* data, int count) : data(data), count(count) {}
  Array(Memory& memory, int count)
      : data(memory.Take<double>(Padded(count))), count(count) {}

  double& operator[](int i) const { return data[i]; }
  V Lanes(int i) const { return Load(data + i); }
  void Set(int i, V v) const { Store(v, data + i); }
  Array Part(int first, int length) const { return {data + first, length}; }
};

// Sets out.Lanes(i) = lanes(i), padding included.
template <class Lanes>
ESOC_INLINE void Assign(Array out, Lanes lanes) {
  for (int i = 0; i < out.count; i += kStep) out.Set(i, lanes(i));
}

// These take any part of an array.
inline void Copy(Array from, Array to) {
  std::memcpy(to.data, from.data, from.count * sizeof(double));
}
inline void Fill(Array a, double value) {
  for (int i = 0; i < a.count; ++i) a[i] = value;
}

inline double Dot(Array a, Array b) {
  V sums = {};
  int i = 0;
  for (; i + kStep <= a.count; i += kStep) sums += a.Lanes(i) * b.Lanes(i);
  double sum = Sum(sums);
  for (; i < a.count; ++i) sum += a[i] * b[i];
  return sum;
}

inline double Norm(Array a) { return Sqrt(Dot(a, a)); }

// The largest magnitude, or infinity if there is a NaN.
inline double Largest(Array a) {
  V most = {};
  int i = 0;
  for (; i + kStep <= a.count; i += kStep) {
    most = Max(most, Min(Splat(kInf), Abs(a.Lanes(i))));
  }
  double largest = MaxLane(most);
  for (; i < a.count; ++i) largest = Max(largest, Min(kInf, Abs(a[i])));
  return largest;
}

// to += factor * from
inline void AddMultiple(double factor, Array from, Array to) {
  int i = 0;
  for (; i + kStep <= from.count; i += kStep)
    to.Set(i, to.Lanes(i) + factor * from.Lanes(i));
  for (; i < from.count; ++i) to[i] += factor * from[i];
}

// to = factor * from
inline void SetMultiple(double factor, Array from, Array to) {
  int i = 0;
  for (; i + kStep <= from.count; i += kStep) to.Set(i, factor * from.Lanes(i));
  for (; i < from.count; ++i) to[i] = factor * from[i];
}

struct Matrix {
  int rows, columns;
  size_t stride;
  double* data;

  // Rows that lie a large power of two apart would compete for a few sets of the cache.
  Matrix(Memory& memory, int rows, int columns)
      : rows(rows),
        columns(columns),
        stride(Padded(columns) + (Padded(columns) % 32 ? 0 : kPad)),
        data(memory.Take<double>(Padded(rows) * stride)) {}

  Array operator[](int row) const { return {data + row * stride, Padded(columns)}; }
  Array All() const { return {data, int(Padded(rows) * stride)}; }
  Matrix Top(int count) const {
    Matrix top = *this;
    top.rows = count;
    return top;
  }
};

// What a product may make of each entry of the matrix, in place of `kItself`.
constexpr auto kMagnitude = [](auto v) ESOC_LAMBDA { return Abs(v); };
constexpr auto kSquare = [](auto v) ESOC_LAMBDA { return v * v; };

template <int kOffset, int kRun>
struct Alternate {  // runs of kRun lanes, taken in turn from a and b
  static constexpr int Source(int lane, int lanes) {
    return lane / kRun % 2 * lanes + lane / (2 * kRun) * 2 * kRun + kOffset * kRun +
           lane % kRun;
  }
};

template <int kRun>
ESOC_INLINE V AddNeighbours(V a, V b) {
  return Shuffle<Alternate<0, kRun>, double>(a, b) +
         Shuffle<Alternate<1, kRun>, double>(a, b);
}

// out[k] becomes the sum of the lanes of sums[k].
ESOC_INLINE void StoreSums(const V (&sums)[kPad], double* out) {
  const V low = AddNeighbours<1>(sums[0], sums[1]),
          high = AddNeighbours<1>(sums[2], sums[3]);
  if constexpr (kStep == 2) {
    Store(low, out);
    Store(high, out + 2);
  } else {
    Store(AddNeighbours<kStep / 2>(low, high), out);
  }
}

// out = M x
template <class Entry = decltype(kItself)>
void Multiply(const Matrix M, Array x, Array out, Entry entry = kItself) {
  for (int row = 0; row < M.rows; row += kPad) {
    V sums[kPad] = {};
    for (int j = 0; j < M.columns; j += kStep) {
      const V lanes = x.Lanes(j);
      Unroll<kPad>([&](int k)
                       ESOC_LAMBDA { sums[k] += entry(M[row + k].Lanes(j)) * lanes; });
    }
    StoreSums(sums, &out[row]);
  }
}

// out += M' y
template <class Entry = decltype(kItself)>
void AddTransposed(const Matrix M, Array y, Array out, Entry entry = kItself) {
  for (int row = 0; row < M.rows; row += kPad) {
    const V a = Splat(y[row]), b = Splat(y[row + 1]), c = Splat(y[row + 2]),
            d = Splat(y[row + 3]);
    for (int j = 0; j < M.columns; j += kStep) {
      const auto at = [&](int k) ESOC_LAMBDA { return entry(M[row + k].Lanes(j)); };
      out.Set(j, out.Lanes(j) + ((a * at(0) + b * at(1)) + (c * at(2) + d * at(3))));
    }
  }
}

// Four rows of a matrix, whose entry (i, k) is data[i * row_step + k * column_step].
struct Panel {
  const double* data;
  size_t row_step, column_step;
};

// Calls put(i, j, sum) for vector j of row i of left * right.
template <int kVectors, class Put>
ESOC_INLINE void MultiplyTile(Panel left, const double* right, size_t right_stride,
                              int depth, Put put) {
  V sums[kPad][kVectors] = {};
  for (int k = 0; k < depth; ++k, right += right_stride, left.data += left.column_step) {
    V row[kVectors];
    Unroll<kVectors>([&](int j) ESOC_LAMBDA { row[j] = Load(right + j * kStep); });
    Unroll<kPad>([&](int i) ESOC_LAMBDA {
      const V factor = Splat(left.data[i * left.row_step]);
      Unroll<kVectors>([&](int j) ESOC_LAMBDA { sums[i][j] += factor * row[j]; });
    });
  }
  Unroll<kPad>([&](int i) ESOC_LAMBDA {
    Unroll<kVectors>([&](int j) ESOC_LAMBDA { put(i, j, sums[i][j]); });
  });
}

// Calls tile(vectors, column) over the columns from `column` up to `end`, or to a vector
// past it. Twelve sums fill the registers.
template <class Tile>
ESOC_INLINE void ForEachTile(int column, int end, Tile tile) {
  for (; column + 2 * kStep < end; column += 3 * kStep)
    tile(std::integral_constant<int, 3>{}, column);
  if (column + kStep < end) return tile(std::integral_constant<int, 2>{}, column);
  if (column < end) tile(std::integral_constant<int, 1>{}, column);
}

// Rows `row` to `row + 3` of `out` gain sign * left * (`depth` rows of `right`, from
// `first`), in the columns from `column` on.
inline void AddProduct(double sign, Panel left, const Matrix right, int first, int depth,
                       const Matrix out, int row, int column) {
  ForEachTile(column, Padded(out.columns), [&](auto vectors, int from) ESOC_LAMBDA {
    MultiplyTile<decltype(vectors)::value>(left, &right[first][from], right.stride, depth,
                                           [&](int i, int j, V sum) ESOC_LAMBDA {
                                             double* const to =
                                                 &out[row + i][from + j * kStep];
                                             Store(Load(to) + sign * sum, to);
                                           });
  });
}

constexpr int kDepth = 64;  // the rows of a matrix that one pass keeps in the cache

// The upper triangle of H, from `corner` on, gains sign * M'M of M's rows in [begin, end).
inline void AddGram(double sign, const Matrix M, int begin, int end, const Matrix H,
                    int corner = 0) {
  for (int first = begin; first < end; first += kDepth) {
    for (int row = corner; row < H.rows; row += kPad) {
      AddProduct(sign, {&M[first][row], 1, M.stride}, M, first, Min(kDepth, end - first), H,
                 row, row);
    }
  }
}

}  // namespace
}  // namespace esoc
