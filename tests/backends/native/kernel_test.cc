// Runs every variant that this processor has over small shapes, odd batches and
// misaligned buffers, against a plain reference. `check.sh` builds and runs it.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "_backends/native/src/threads.h"
#include "_library/variants.h"
#include "three_threads.h"

namespace {

using esoc::Operation;
using esoc::Storage;
using Row = std::vector<long double>;

std::mt19937_64 random_bits(0);

// A multiple of 1/16 in [-2, 4), which every format holds exactly.
long double Draw() { return int(random_bits() % 96) / 16.0L - 2; }

// Ends where its allocation does, so that the sanitizer sees any overrun, and starts at
// an odd address.
class Buffer {
 public:
  Buffer(Storage storage, int64_t count)
      : storage_(storage),
        size_(storage == Storage::kFloat64   ? 8
              : storage == Storage::kFloat32 ? 4
                                             : 2),
        bytes_(count * size_ + 1, '\xff') {}  // NaNs

  void* data() { return bytes_.data() + 1; }
  bool FirstByteIntact() const { return bytes_[0] == '\xff'; }

  void Set(int64_t i, double value) {
    const float single = value;
    uint32_t bits;
    std::memcpy(&bits, &single, 4);
    uint16_t half = bits >> 16;
    if (storage_ == Storage::kFloat16 && value != 0) {
      half = (half & 0x8000) | (((bits & 0x7fffffff) >> 13) - ((127 - 15) << 10));
    }
    const void* from = size_ == 8 ? (void*)&value : size_ == 4 ? (void*)&single : &half;
    std::memcpy(&bytes_[1 + i * size_], from, size_);
  }

  long double Get(int64_t i) const {
    if (size_ == 8) return Read<double>(i);
    if (size_ == 4) return Read<float>(i);
    const int bits = Read<uint16_t>(i), mantissa = storage_ == Storage::kFloat16 ? 10 : 7;
    const int top = 0x7fff >> mantissa, exponent = (bits & 0x7fff) >> mantissa;
    if (exponent == top) return NAN;
    const int digits = (bits & ((1 << mantissa) - 1)) + (exponent ? 1 << mantissa : 0);
    return std::ldexp(bits >> 15 ? -digits : digits,
                      std::max(exponent, 1) - top / 2 - mantissa);
  }

 private:
  template <class T>
  T Read(int64_t i) const {
    T value;
    std::memcpy(&value, &bytes_[1 + i * size_], sizeof(T));
    return value;
  }

  Storage storage_;
  int size_;
  std::vector<char> bytes_;
};

int64_t Index(int64_t row, int64_t column, int64_t width, int64_t inner) {
  return (row / inner * width + column) * inner + row % inner;
}

class Points {
 public:
  Points(const esoc::Task& task, int64_t rows)
      : p_(task.packed ? task.p + task.q : task.p),
        q_(task.p + task.q - p_),
        inner_(task.inner),
        z_(task.storage, rows * p_),
        w_(task.storage, rows * q_) {}

  esoc::Point point() { return {z_.data(), w_.data()}; }
  bool Intact() const { return z_.FirstByteIntact() && w_.FirstByteIntact(); }
  void Set(int64_t row, int64_t i, double value) {
    i < p_ ? z_.Set(Index(row, i, p_, inner_), value)
           : w_.Set(Index(row, i - p_, q_, inner_), value);
  }
  Row Get(int64_t row) const {
    Row values;
    for (int64_t i = 0; i < p_; ++i) values.push_back(z_.Get(Index(row, i, p_, inner_)));
    for (int64_t i = 0; i < q_; ++i) values.push_back(w_.Get(Index(row, i, q_, inner_)));
    return values;
  }

 private:
  int64_t p_, q_, inner_;
  Buffer z_, w_;
};

long double NormFrom(const Row& s, size_t p) {
  long double squares = 0;
  for (size_t i = p; i < s.size(); ++i) squares += s[i] * s[i];
  return std::sqrt(squares);
}

Row Scaled(Row s, long double factor) {
  for (auto& value : s) value *= factor;
  return s;
}

// Plain Newton, which ends in at most p steps.
Row Project(Row s, const Row& a) {
  const size_t p = a.size();
  const long double r = NormFrom(s, p);
  long double t = r;
  for (long double before = INFINITY; t < before;) {
    long double top = r, bottom = 1;
    for (size_t i = 0; i < p; ++i) {
      if (s[i] < a[i] * t) {
        top += a[i] * s[i];
        bottom += a[i] * a[i];
      }
    }
    before = t;
    t = std::min(t, top / bottom);
  }
  t = std::max(t, 0.0L);
  for (size_t i = 0; i < s.size(); ++i) {
    s[i] = i < p ? std::max(s[i], a[i] * t) : (r > 0 ? s[i] * t / r : 0);
  }
  return s;
}

// By bisection, on a function with jumps.
Row ProjectBounded(Row s, const Row& a, const Row& lower, const Row& upper,
                   long double max_norm) {
  const size_t p = a.size();
  const long double r = NormFrom(s, p);
  long double low = 0, high = std::min(r, max_norm);
  for (size_t i = 0; i < p; ++i) high = std::min(high, upper[i] / a[i]);
  for (int step = 0; step < 66; ++step) {
    const long double t = (low + high) / 2;
    long double g = t - r;
    for (size_t i = 0; i < p; ++i) {
      if (std::max(s[i], lower[i]) < a[i] * t) g += a[i] * (a[i] * t - s[i]);
    }
    (g < 0 ? low : high) = t;
  }
  for (size_t i = 0; i < s.size(); ++i) {
    s[i] = i < p ? std::min(std::max({s[i], a[i] * high, lower[i]}), upper[i])
                 : (r > 0 ? s[i] * high / r : 0);
  }
  return s;
}

// By bisection.
Row Smooth(Row s, const Row& a, double tau) {
  const size_t p = a.size();
  const double r = NormFrom(s, p), mu = tau * tau / p;
  const auto y = [&](size_t i, double norm) {
    const double d = a[i] * norm - s[i], hypotenuse = std::sqrt(d * d + 4 * mu);
    return d > 0 ? (d + hypotenuse) / 2 : 2 * mu / (hypotenuse - d);
  };
  double low = tau, high = std::hypot(r, tau), norm = 0;
  long double total = 0;
  for (int step = 0; step < 66; ++step) {
    total = norm = (low + high) / 2;
    for (size_t i = 0; i < p; ++i) total += a[i] * y(i, norm);
    (std::hypot(double(r / total), tau / norm) > 1 ? low : high) = norm;
  }
  for (size_t i = 0; i < s.size(); ++i)
    s[i] = i < p ? s[i] + y(i, norm) : s[i] * norm / total;
  return s;
}

// Positive inside the cone, or the dual cone, and negative outside.
long double Margin(const Row& s, const Row& a, bool dual) {
  const long double r = NormFrom(s, a.size());
  long double least = INFINITY, sum = 0;
  for (size_t i = 0; i < a.size(); ++i) {
    least = std::min(least, s[i] - (dual ? 0 : a[i] * r));
    sum += a[i] * s[i];
  }
  return dual ? std::min(least, sum - r) : least;
}

// Each level is the largest mean of a prefix of what remains.
Row ProjectMonotone(Row s, size_t p) {
  Row h(s.begin(), s.begin() + p);
  const long double r = NormFrom(s, p);
  h.push_back(r);
  for (size_t start = 0, stop = 0; start <= p; start = stop) {
    long double sum = 0, best = -INFINITY;
    for (size_t i = start; i <= p; ++i) {
      const long double mean = (sum += h[i]) / (i + 1 - start);
      if (mean >= best) {
        best = mean;
        stop = i + 1;
      }
    }
    std::fill(h.begin() + start, h.begin() + stop, std::max(best, 0.0L));
  }
  for (size_t i = 0; i < s.size(); ++i) s[i] = i < p ? h[i] : (r > 0 ? s[i] * h[p] / r : 0);
  return s;
}

// Returns whether every operation agrees with the reference.
bool Check(const esoc::Variant& variant, Storage storage, int64_t rows, int64_t p,
           int64_t q, int64_t inner) {
  esoc::Task task;
  task.inner = inner;
  task.streams = random_bits() % 2;
  task.storage = storage;
  task.p = p;
  task.q = q;
  task.packed = random_bits() % 2;
  task.negate = random_bits() % 3 == 0;
  task.slopes.is_shared = random_bits() % 2;
  const bool sloped = random_bits() % 2;
  const Storage wide = storage == Storage::kFloat64 ? storage : Storage::kFloat32;
  Buffer slopes(wide, task.slopes.is_shared ? p : rows * p), scale(wide, rows),
      cut(wide, rows), distance(storage, rows), pullback(wide, rows * p);
  Buffer smoothing(wide, rows);
  Points smoothed(task, rows), smoothed_product(task, rows), gradient(task, rows),
      monotone_product(task, rows);
  std::vector<char> member(rows, 2);
  Points input(task, rows), primal(task, rows), dual(task, rows), product(task, rows),
      monotone(task, rows);
  for (int64_t row = 0; row < rows; ++row) {
    const bool positive = random_bits() % 2;
    for (int64_t i = 0; i < p + q; ++i) {
      input.Set(row, i, (task.negate ? -1 : 1) * (positive ? std::abs(Draw()) : Draw()));
    }
  }
  for (int64_t i = 0; i < (task.slopes.is_shared ? p : rows * p); ++i) {
    slopes.Set(i, sloped ? 1 + Draw() / 4 : 1);
  }

  const auto run = [&] {
    Threads threads;
    return esoc::RunInParallel(variant.For(storage), task, rows, threads);
  };
  task.input = task.tangent = input.point();
  task.slopes.data = sloped ? slopes.data() : nullptr;
  task.active_set = {scale.data(), cut.data()};
  task.dual = dual.point();
  if (!task.negate) task.primal = primal.point();
  bool good = run();

  // The projection is homogeneous, so J(v) v = P(v).
  task.operation = Operation::kJacobianProduct;
  task.primal = task.dual = {};
  (task.negate ? task.dual : task.primal) = product.point();
  good &= run();

  task.primal = task.dual = {};
  task.operation = Operation::kSlopePullback;
  task.value = pullback.data();
  if (sloped) good &= run();

  task.active_set = {};
  if (!task.negate) task.gradient = gradient.point();
  task.operation = Operation::kDistance;
  task.value = distance.data();
  good &= run();

  task.operation = Operation::kContains;
  task.value = member.data();
  good &= run();

  task.operation = Operation::kSmoothed;
  task.smoothing = smoothing.data();
  for (int64_t row = 0; row < rows; ++row) smoothing.Set(row, 1 + Draw() / 4);
  (task.negate ? task.dual : task.primal) = smoothed.point();
  task.root = {scale.data(), cut.data()};
  good &= run();

  task.operation = Operation::kSmoothedProduct;
  (task.negate ? task.dual : task.primal) = smoothed_product.point();
  good &= run();

  Buffer lower(wide, rows * p), upper(wide, rows * p), max_norm(wide, rows);
  for (int64_t i = 0; i < rows * p; ++i) {
    lower.Set(i, Draw() / 4);
    upper.Set(i, 3 + Draw());
  }
  for (int64_t row = 0; row < rows; ++row) max_norm.Set(row, 2 + Draw());
  Points bounded(task, rows), bounded_product(task, rows);
  esoc::Task limited = task;
  limited.lower = {lower.data(), random_bits() % 3 != 0};
  limited.upper = {upper.data(), random_bits() % 3 != 0};
  limited.max_norm = {max_norm.data(), random_bits() % 2 != 0};
  limited.bounded_root = {scale.data(), cut.data()};
  for (const bool is_product : {false, true}) {
    limited.operation = is_product ? Operation::kBoundedProduct : Operation::kBounded;
    limited.primal = (is_product ? bounded_product : bounded).point();
    Threads threads;
    if (!task.negate)
      good &= esoc::RunInParallel(variant.For(storage), limited, rows, threads);
  }

  task.operation = Operation::kMonotone;
  task.slopes.data = task.value = nullptr;
  const bool ordering = p < 1000 && inner == 1;  // the reference is quadratic
  (task.negate ? task.dual : task.primal) = monotone.point();
  if (inner == 1) good &= run();

  const bool pooling = inner == 1 && !task.negate && storage == wide;
  task.operation = Operation::kMonotoneProduct;
  task.projected = monotone.point();
  task.primal = monotone_product.point();
  if (pooling) good &= run();

  const double tolerance = storage == Storage::kFloat64   ? 1e-14
                           : storage == Storage::kFloat32 ? 4e-6
                                                          : 4e-3;
  for (int64_t row = 0; row < rows; ++row) {
    Row s = input.Get(row), a;
    const long double size = 4 + NormFrom(s, p);
    const auto expect = [&](const Points& points, const Row& expected,
                            double least_tolerance = 0) {
      const Row got = points.Get(row);
      for (size_t i = 0; i < got.size(); ++i) {
        good &=
            std::abs(got[i] - expected[i]) <= std::max(tolerance, least_tolerance) * size &&
            points.Intact();
      }
    };
    for (int64_t i = 0; i < p; ++i)
      a.push_back(slopes.Get(task.slopes.is_shared ? i : Index(row, i, p, inner)));
    for (auto& value : s) value *= task.negate ? -1 : 1;
    const auto polar = [&](Row projected) {
      for (size_t i = 0; i < s.size(); ++i) projected[i] -= s[i];
      return projected;
    };
    const Row x = Project(s, a), y = polar(x);
    if (ordering) {
      const Row ordered = ProjectMonotone(s, p);
      expect(monotone, task.negate ? polar(ordered) : ordered);
      if (pooling) expect(monotone_product, ordered);
    }
    if (!task.negate) expect(primal, x);
    if (row < 3 || row == rows - 1) {  // the reference is slow
      const Row soft = Smooth(s, a, smoothing.Get(row));
      expect(smoothed, task.negate ? polar(soft) : soft);
      // The product along the point itself, from central differences.
      constexpr double kStep = 1e-5;
      Row ahead = Smooth(Scaled(s, 1 + kStep), a, smoothing.Get(row));
      const Row behind = Smooth(Scaled(s, 1 - kStep), a, smoothing.Get(row));
      for (size_t i = 0; i < s.size(); ++i) ahead[i] = (ahead[i] - behind[i]) / (2 * kStep);
      expect(smoothed_product, task.negate ? polar(ahead) : ahead, 1e-6);
    }
    if (!task.negate && (row < 3 || row == rows - 1)) {
      Row least, most;
      for (int64_t i = 0; i < p; ++i) {
        least.push_back(lower.Get(limited.lower.is_shared ? i : Index(row, i, p, inner)));
        most.push_back(upper.Get(limited.upper.is_shared ? i : Index(row, i, p, inner)));
      }
      const long double longest = max_norm.Get(limited.max_norm.is_shared ? 0 : row);
      expect(bounded, ProjectBounded(s, a, least, most, longest));
      // These points sit on kinks. On either side, a projection does not stretch a tangent.
      good &= NormFrom(bounded_product.Get(row), 0) <= NormFrom(s, 0) * (1 + tolerance) &&
              bounded_product.Intact();
    }
    expect(dual, y);
    expect(product, task.negate ? y : x);

    const long double gap = NormFrom(y, 0), margin = Margin(input.Get(row), a, task.negate);
    good &= std::abs(distance.Get(row) - gap) <= tolerance * (size + gap);
    if (!task.negate && gap > 0.1) expect(gradient, Scaled(y, -1 / gap));
    good &= member[row] == (margin > 0) || std::abs(margin) < 1e-5 * size;
    // With the point as the cotangent, this is the gradient of |P|^2, which is -2 t y.
    const long double t = NormFrom(x, p), reach = size + NormFrom(s, 0);
    for (int64_t i = 0; i < p && sloped && !task.negate; ++i) {
      good &= std::abs(pullback.Get(Index(row, i, p, inner)) + 2 * t * y[i]) <=
              tolerance * size * reach;
    }
  }
  if (!good) {
    std::printf("FAILED: %s, storage %d, rows %d, p %d, q %d, inner %d\n", variant.name,
                int(storage), int(rows), int(p), int(q), int(inner));
  }
  return good;
}

// So many eps of the arithmetic, and a rounding of the stored format.
long double Tolerance(Storage storage, int count) {
  if (storage == Storage::kFloat64) return count * 0x1p-52;
  return count * 0x1p-23 + (storage == Storage::kFloat32 ? 0 : 0x1p-8);
}

// With every scale 2 and every slope 1/2, the cone is the plain one.
bool CheckScales(const esoc::Variant& variant, Storage storage, int64_t rows, int64_t p,
                 int64_t q, int64_t inner) {
  const Storage plain = storage == Storage::kFloat64 ? storage : Storage::kFloat32;
  esoc::Task task;
  task.storage = storage;
  task.p = p;
  task.q = q;
  task.inner = inner;
  task.packed = random_bits() % 2;
  const bool is_shared = random_bits() % 2;
  const int64_t scale_count = (is_shared ? 1 : rows) * q;
  Points input(task, rows), output(task, rows);
  Buffer slopes(plain, p), scales(plain, scale_count), multipliers(plain, rows),
      norms(plain, rows);
  for (int64_t i = 0; i < p; ++i) slopes.Set(i, 0.5);
  for (int64_t i = 0; i < scale_count; ++i) scales.Set(i, 2);
  for (int64_t i = 0; i < rows * (p + q); ++i) input.Set(i / (p + q), i % (p + q), Draw());
  task.input = task.tangent = input.point();
  task.primal = output.point();
  task.slopes = {slopes.data(), true};
  task.scales = {scales.data(), is_shared};
  task.elliptic_root = {multipliers.data(), norms.data()};
  bool good = true;
  for (const Operation operation : {Operation::kElliptic, Operation::kEllipticProduct}) {
    task.operation = operation;
    Threads threads;
    good &=
        esoc::RunInParallel(variant.For(storage), task, rows, threads) && output.Intact();
    for (int64_t row = 0; row < rows; ++row) {
      const Row s = input.Get(row), x = Project(s, Row(p, 1)), got = output.Get(row);
      const long double allowed = Tolerance(storage, 64) * (4 + NormFrom(s, p));
      for (size_t i = 0; i < s.size(); ++i) good &= std::abs(got[i] - x[i]) <= allowed;
    }
  }
  if (!good) {
    std::printf("FAILED: scales, %s, storage %d, p %d, q %d, inner %d\n", variant.name,
                int(storage), int(p), int(q), int(inner));
  }
  return good;
}

// A row of two sections. The first has an entrywise factor, and a ragged family of three.
bool CheckFactors(const esoc::Variant& variant, Storage storage, int64_t rows, int32_t p,
                  int32_t q) {
  const bool is_dual = random_bits() % 2, is_sloped = random_bits() % 2;
  const int32_t less_p = std::max(p - 1, 1), less_q = q / 2;
  const int32_t second = 3 + p + q, third = second + less_p + q, edge = third + p + less_q;
  const int32_t width = edge + p + q;
  const esoc::Factor factors[] = {
      {0, 3, 0}, {3, p, q}, {second, less_p, q}, {third, p, less_q}, {0, p, q}};
  const auto kind = is_dual ? esoc::Kind::kExtendedDual : esoc::Kind::kExtended;
  const esoc::Family families[] = {{esoc::Kind::kNonnegative, 0, 3, 0, 0, 1},
                                   {kind, is_sloped, p, q, 1, 3},
                                   {kind, is_sloped, p, q, 4, 1}};
  const esoc::Section sections[] = {{0, edge, 0, 2}, {edge, p + q, 2, 1}};
  const esoc::Section whole[] = {{0, edge, 0, 2}};
  const bool has_sections = rows != 45;
  const Storage plain = storage == Storage::kFloat64 ? storage : Storage::kFloat32;

  esoc::FactorsTask task;
  task.storage = storage;
  task.rows = rows;
  task.width = has_sections ? width : edge;
  task.block_rows = rows < 4 ? 1 : rows == 45 ? 19 : 32;  // only 32 fills whole tiles
  task.largest_block = task.block_rows * edge;
  task.section_count = has_sections ? 2 : 1;
  task.sections = has_sections ? sections : whole;
  task.families = families;
  task.factors = factors;
  task.streams = random_bits() % 2;
  const int64_t count = rows * task.width;
  Buffer input(storage, count), output(storage, count), slopes(plain, task.width);
  for (int64_t i = 0; i < count; ++i) input.Set(i, Draw());
  for (int64_t i = 0; i < task.width; ++i) slopes.Set(i, 0.5 + random_bits() % 3 / 2.0);
  task.input = input.data();
  task.slopes = {slopes.data(), true};
  task.output = output.data();

  bool good = true;
  // The projection is homogeneous, so its Jacobian maps the point to it too.
  for (const auto operation :
       {esoc::FactorsOperation::kProject, esoc::FactorsOperation::kJacobianProduct}) {
    task.operation = operation;
    task.change = operation == esoc::FactorsOperation::kProject ? nullptr : input.data();
    Threads threads;
    good &= esoc::RunInParallel(variant.For(storage), task, threads) &&
            output.FirstByteIntact();
    for (int64_t first = 0; first < count; first += task.width) {
      for (int i = 0; i < 3; ++i)
        good &= output.Get(first + i) == std::max(input.Get(first + i), 0.0L);
      for (int k = 1; k < 4 + has_sections; ++k) {
        const int64_t start = k == 4 ? edge : factors[k].start;
        Row s, a;
        for (int i = 0; i < factors[k].p + factors[k].q; ++i)
          s.push_back(input.Get(first + start + i));
        for (int i = 0; i < factors[k].p; ++i)
          a.push_back(is_sloped ? slopes.Get(start + i) : 1);
        const Row x = Project(Scaled(s, is_dual ? -1 : 1), a);
        const long double allowed = Tolerance(storage, 16) * (4 + NormFrom(s, a.size()));
        for (size_t i = 0; i < s.size(); ++i) {
          const long double error = output.Get(first + start + i) - (x[i] + is_dual * s[i]);
          good &= std::abs(error) <= allowed;
        }
      }
    }
  }
  if (!good) {
    std::printf("FAILED: factors, %s, storage %d, rows %d, p %d, q %d\n", variant.name,
                int(storage), int(rows), p, q);
  }
  return good;
}

}  // namespace

int main() {
  std::vector<int64_t> widths = {21, 26, 31, 32,  33,  63,  64,  65,
                                 47, 56, 57, 160, 161, 256, 257, 531};
  for (int width = 0; width <= 18; ++width) widths.push_back(width);
  int passed = 0, failed = 0;
  for (auto variant = esoc::SupportedVariants(); *variant; ++variant) {
    std::printf("%s\n", (*variant)->name);
    const auto check = [&](Storage storage, int64_t rows, int64_t p, int64_t q,
                           int64_t inner = 1) {
      ++(Check(**variant, storage, rows, p, q, inner) ? passed : failed);
    };
    for (const Storage storage :
         {Storage::kFloat16, Storage::kBFloat16, Storage::kFloat32, Storage::kFloat64}) {
      for (const int64_t p : widths) {
        for (const int64_t q : widths) {
          if (p == 0) continue;
          for (const int64_t rows : {1, 16, 35}) {
            check(storage, std::max(p, q) > 64 ? rows % 3 + 1 : rows, p, q);
          }
        }
      }
      for (const int64_t inner : {2, 3, 7, 16, 49, 300}) {
        for (const int64_t p : {1, 2, 5, 14, 33, 300}) {
          for (const int64_t q : {0, 1, 6})
            check(storage, inner * (1 + 400 / (inner * p)), p, q, inner);
        }
      }
      for (const int32_t p : {1, 2, 4, 5, 7, 17, 33, 160, 161}) {
        for (const int32_t q : {0, 1, 2, 4, 9, 16, 70, 256, 257}) {
          for (const int64_t rows : {1, 3, 45, 43}) {
            ++(CheckFactors(**variant, storage, rows, p, q) ? passed : failed);
          }
          for (const int64_t inner : {1, 7}) {
            ++(CheckScales(**variant, storage, 35, p, q, inner) ? passed : failed);
          }
        }
      }
      check(storage, 3 * 7001, 3, 5, 3);
      check(storage, 3 * 7001, 3, 5, 7001);
      check(storage, 20011, 3, 5);  // enough for several threads
      check(storage, 701, 70, 75);
      if (storage != Storage::kFloat16) check(storage, 1, 150001, 140003);  // a shared row
    }
  }
  std::printf("kernel: %d passed, %d failed\n", passed, failed);
  return failed != 0;
}
