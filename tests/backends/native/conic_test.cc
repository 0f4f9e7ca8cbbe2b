// Runs the conic solver of every variant that this processor has, over random cones, and
// checks its answers by the definitions. `check.sh` builds and runs it.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <random>
#include <vector>

#include "_library/variants.h"
#include "solvers/src/attempts.h"
#include "solvers/src/host.h"
#include "three_threads.h"

namespace {

using esoc::Block;
using esoc::Kind;
using esoc::Status;

std::mt19937_64 random_bits(0);
double Normal() { return std::normal_distribution<>()(random_bits); }

// What each problem of a batch is made to be.
enum Role { kPlain, kMasked, kDegenerate, kInfeasible, kUnbounded, kNan, kWild, kRoles };

template <class T>
struct Batch {
  Batch(int width) : width(width), numbers(kRoles * width) {}
  T* operator[](int problem) { return numbers.data() + problem * width; }
  operator esoc::Batched() { return {numbers.data(), {int64_t(width * sizeof(T))}}; }
  int width;
  std::vector<T> numbers;
};

// How far the vector is outside the block's cone, or its dual.
template <class T>
double Violation(Block block, bool dual, const T* a, const T* v) {
  const Kind kind =
      dual && block.kind != Kind::kNonnegative ? Kind(int(block.kind) ^ 1) : block.kind;
  double norm = 0, sum = 0, worst = 0;
  for (int j = 0; j < block.q; ++j) norm = std::hypot(norm, v[block.p + j]);
  for (int i = 0; i < block.p; ++i) {
    const auto need = [&](double least) { worst = std::max(worst, least - v[i]); };
    if (kind == Kind::kZero) worst = std::max<double>(worst, std::abs(v[i]));
    if (kind == Kind::kNonnegative || kind == Kind::kExtendedDual) need(0);
    if (kind == Kind::kExtended) need(a[i] * norm);
    if (kind == Kind::kMonotone) need(i + 1 < block.p ? v[i + 1] : norm);
    if (kind == Kind::kMonotoneDual) need(-sum);
    sum += a[i] * v[i];
  }
  const bool has_total = kind == Kind::kExtendedDual || kind == Kind::kMonotoneDual;
  return has_total ? std::max(worst, norm - sum) : worst;
}

template <class T>
struct Problems {
  const std::vector<Block> blocks;  // the first is two inequalities
  const int n, m;
  Batch<T> P{n * n}, c{n}, A{m * n}, b{m}, slopes{m}, tolerance{1};
  Batch<T> x{n}, y{m}, s{m}, objective{1}, rows{m}, columns{n}, curvature{1}, primal{1},
      dual{1};
  Batch<T> root{n + m};
  Batch<int32_t> status{1}, steps{1};

  Problems(std::vector<Block> blocks, int n, int m) : blocks(blocks), n(n), m(m) {
    for (int k = 0; k < kRoles; ++k) {
      tolerance[k][0] = sizeof(T) == 4 ? 1e-4 : 1e-8;
      for (int j = 0; j < n; ++j) {
        P[k][j * n + j] = 1;
        c[k][j] = 9 * Normal();
      }
      std::generate_n(A[k], m * n, Normal);
      for (int i = 2 * n; n % 2 && i < m * n; i += 1 + i % 3) A[k][i] = 0;
      int entry = 0;
      for (const Block& block : blocks) {  // b is inside the cone, so x = 0 is feasible
        const bool is_sloped =
            block.kind == Kind::kExtended || block.kind == Kind::kExtendedDual;
        for (int i = 0; i < block.p + block.q; ++i, ++entry) {
          slopes[k][entry] = is_sloped && i < block.p ? 0.5 + random_bits() % 4 * 0.5 : 1;
          b[k][entry] = block.kind == Kind::kZero ? 0 : i < block.p ? 3 + block.p - i : 0.1;
          if (k == kMasked && i == 0 && block.kind != Kind::kZero) b[k][entry] = INFINITY;
        }
      }
    }
    for (int j = 0; j < n; ++j) {
      A[kDegenerate][n + j] = A[kInfeasible][n + j] =
          -(A[kInfeasible][j] = A[kDegenerate][j]);
    }
    b[kDegenerate][0] = b[kDegenerate][1] = 0;
    b[kInfeasible][1] = -9;
    for (int i = 0; i < m; ++i) A[kUnbounded][i * n] = 0;
    P[kUnbounded][0] = 0;
    c[kUnbounded][0] = 1;
    c[kNan][0] = NAN;
    const int range = std::numeric_limits<T>::max_exponent - 4;
    for (Batch<T>* data : {&A, &b, &c}) {
      for (int i = 0; i < data->width; ++i) {
        (*data)[kWild][i] = std::ldexp(Normal(), int(random_bits() % (2 * range)) - range);
      }
    }
  }

  esoc::ConicTask Task() {
    esoc::ConicTask task;
    task.is_single = sizeof(T) == 4;
    task.n = n;
    task.m = m;
    task.blocks = blocks.data();
    task.block_count = blocks.size();
    task.axes = 1;
    task.batch[0] = kRoles;
    task.max_steps = 1000;
    task.checks_convexity = true;
    task.has_p = true;
    task.P.values = P;
    task.c = c;
    task.A.values = A;
    task.b = b;
    task.slopes = slopes;
    task.tolerance = tolerance;
    task.x = x;
    task.y = y;
    task.s = s;
    task.root = root;
    task.objective = objective;
    task.status = status;
    task.steps = steps;
    task.scaling = {rows, columns, curvature, primal, dual};
    return task;
  }

  bool IsOptimal(int k) {
    double worst = 0, gap = 0, size = 1;
    std::vector<double> gradient(n);
    for (int j = 0; j < n; ++j) gradient[j] = x[k][j] + c[k][j];
    for (int i = 0; i < m; ++i) {
      if (b[k][i] == INFINITY) continue;
      double miss = s[k][i] - b[k][i];
      for (int j = 0; j < n; ++j) {
        miss += A[k][i * n + j] * x[k][j];
        gradient[j] += A[k][i * n + j] * y[k][i];
      }
      worst = std::max(worst, std::abs(miss));
      gap += s[k][i] * y[k][i];
      size += std::abs(y[k][i]) + std::abs(s[k][i]);
    }
    for (const double entry : gradient) worst = std::max(worst, std::abs(entry));
    int entry = 0;
    for (const Block& block : blocks) {
      worst = std::max({worst, Violation(block, false, slopes[k] + entry, s[k] + entry),
                        Violation(block, true, slopes[k] + entry, y[k] + entry)});
      entry += block.p + block.q;
    }
    return std::max(worst, std::abs(gap)) <= tolerance[k][0] * size;
  }
};

// Any order of elimination must give right answers.
bool OrderAtRandom(int32_t size, const int32_t*, const int32_t*, int32_t* positions) {
  std::iota(positions, positions + size, 0);
  std::shuffle(positions, positions + size, random_bits);
  return true;
}

bool Run(const esoc::Variant& variant, const esoc::ConicTask& task) {
  Threads threads;
  return esoc::RunInParallel(variant.conic, task, threads) == esoc::Shortage::kNone;
}

// The two inverses must be each other's transposes.
template <class T>
bool CheckInverses(const esoc::Variant& variant, esoc::ConicTask task, int size) {
  Batch<T> rhs[2] = {size, size}, solutions[2] = {size, size};
  bool good = true;
  for (int side = 0; side < 2; ++side) {
    std::generate(rhs[side].numbers.begin(), rhs[side].numbers.end(), Normal);
    task.operation =
        side ? esoc::ConicOperation::kInvertTransposed : esoc::ConicOperation::kInvert;
    task.rhs = rhs[side];
    task.solution = solutions[side];
    good &= Run(variant, task);
  }
  double difference = 0, terms = 0;
  for (int i = 0; i < size; ++i) {
    const double term = rhs[1][kPlain][i] * solutions[0][kPlain][i];
    difference += term - rhs[0][kPlain][i] * solutions[1][kPlain][i],
        terms += std::abs(term);
  }
  return good && std::abs(difference) < 1e-3 * terms;
}

// The first two rows become smoothed and soft, so no problem is left without a solution.
template <class T>
bool CheckRelaxed(const esoc::Variant& variant, Problems<T>& problems) {
  constexpr T kSmoothing = 0.25, kLimit = 16;
  Batch<T> smoothing(problems.m), limits(problems.m);
  for (int k = 0; k < kRoles; ++k) {
    for (int i = k == kMasked; i < 2; ++i) {
      smoothing[k][i] = kSmoothing;
      limits[k][i] = kLimit;
    }
  }
  esoc::ConicTask task = problems.Task();
  task.smoothing = smoothing;
  task.limits = limits;
  bool good = Run(variant, task);
  for (const int k : {kPlain, kMasked, kDegenerate, kInfeasible}) {
    const T y = problems.y[k][1],
            product = problems.s[k][1] * y / (kSmoothing * kSmoothing);
    good &= problems.status[k][0] == int(Status::kSolved) && y <= kLimit &&
            (y == kLimit ? product < 1.001 : std::abs(product - 1) < 1e-3);
  }
  good &= std::max(problems.y[kInfeasible][0], problems.y[kInfeasible][1]) == kLimit;
  return good && CheckInverses<T>(variant, task, problems.n + problems.m);
}

template <class T>
bool Check(const esoc::Variant& variant, int n) {
  std::vector<Block> blocks = {{Kind::kNonnegative, 2, 0}};
  int m = 2;
  for (int count = random_bits() % 5; count > 0; --count) {
    const Kind kind = Kind(random_bits() % 7);
    const bool is_pair = kind >= Kind::kExtended && kind <= Kind::kMonotoneDual;
    const int most = kind == Kind::kZero ? n / 5 : n + 3;
    blocks.push_back({kind, int(random_bits() % (most + 1)) + is_pair,
                      is_pair ? int(random_bits() % (n + 2)) : 0});
    m += blocks.back().p + blocks.back().q;
  }
  Problems<T> problems(blocks, n, m);
  esoc::ConicTask task = problems.Task();
  bool good = true;
  for (const bool is_warm : {false, true}) {
    Batch<T> x = problems.x, y = problems.y, s = problems.s;
    if (is_warm) {
      task.start_x = x;
      task.start_y = y;
      task.start_s = s;
    }
    good &= Run(variant, task);
    const auto has = [&](int k, Status status) {
      return problems.status[k][0] == int(status);
    };
    for (const int k : {kPlain, kMasked, kDegenerate}) {
      good &= has(k, Status::kSolved) && problems.IsOptimal(k);
    }
    good &= has(kInfeasible, Status::kInfeasible) && has(kUnbounded, Status::kUnbounded) &&
            has(kNan, Status::kNonFiniteInput);
    for (int j = 0; j < n; ++j) problems.c[kPlain][j] += is_warm ? 0 : Normal();
  }
  good &= CheckInverses<T>(variant, problems.Task(), n + m);
  if (n % 3 == 0) good &= CheckRelaxed(variant, problems);
  if (!good) {
    std::printf("FAILED: %s, %d bytes, n %d, m %d, statuses", variant.name, int(sizeof(T)),
                n, m);
    for (const int status : problems.status.numbers) std::printf(" %d", status);
    for (const auto [kind, p, q] : blocks)
      std::printf(", kind %d (%d, %d)", int(kind), p, q);
    std::printf("\n");
  }
  return good;
}

}  // namespace

int main() {
  int passed = 0, failed = 0;
  for (auto variant = esoc::SupportedVariants(); *variant; ++variant) {
    for (int round = 0; round < 240; ++round) {
      const int n = round % 60 ? 2 + round % 17 : 70;  // the last is past one block of rows
      esoc::ForceAlgebra(round % 120 < 60 ? esoc::ForcedAlgebra::kDense
                                          : esoc::ForcedAlgebra::kSparse);
      esoc::SetHost({round % 2 ? OrderAtRandom : nullptr});
      ++(Check<double>(**variant, n) ? passed : failed);
      ++(Check<float>(**variant, n) ? passed : failed);
    }
  }
  std::printf("conic solver: %d passed, %d failed\n", passed, failed);
  return failed != 0;
}
