#include "plan.h"

#include <atomic>
#include <list>

#include "analysis.h"

namespace esoc {
namespace {

constexpr double kMostEntries = INT32_MAX - 64;  // of an array, whose indices have 32 bits
// Dense algebra gets a second try if a step takes at most so many nanoseconds.
constexpr double kMostFallback = 1e8, kFallbacksAtOnce = 4;
constexpr double kLongestStep = 2e10;  // nanoseconds, of a task that may be declined
std::atomic<ForcedAlgebra> forced{ForcedAlgebra::kNeither};

// Of one thread, for a step of the method. benchmarks/algebras.py compares the times.
struct Cost {
  double nanoseconds, bytes;
};

Cost DenseCost(const Lifting& lifting) {
  constexpr double kPerMultiplication = 0.075, kPerEntry = 2.2, kPerRow = 30;
  constexpr int kMatrices = 4, kVectors = 70;  // with a row for each of G's
  const double n = Padded(lifting.columns) + kPad, m = lifting.rows;
  const double entries = n * (n + m), multiplications = n * n * (m / 2 + n / 6);
  return {kPerMultiplication * multiplications + kPerEntry * entries + kPerRow * (n + m),
          entries > kMostEntries
              ? kInf
              : sizeof(double) * (kMatrices * entries + kVectors * (n + m))};
}

constexpr double kPerNode = 80, kPerEdge = 8, kPerFactorEntry = 5;
constexpr double kPerSparseMultiplication = 0.085;
constexpr int kSparseVectors = 120;  // with an entry for each node

Cost SparseCost(const Analysis& analysis) {
  constexpr double kPerScattered = 0.6;
  constexpr int kPerEdgeCopies = 6;
  const Symbolic& counts = analysis.symbolic;
  if (!counts.fits || counts.entries > kMostEntries ||
      counts.bytes > sizeof(int) * kMostEntries)
    return {kInf, kInf};
  const double nodes = analysis.nodes(), edges = analysis.edges();
  return {
      kPerSparseMultiplication * counts.multiplications + kPerScattered * counts.scattered +
          kPerFactorEntry * counts.entries + kPerEdge * edges + kPerNode * nodes,
      sizeof(double) * (counts.entries + kPerEdgeCopies * edges + kSparseVectors * nodes) +
          counts.bytes};
}

// The latest analyses, the newest first.
class Shelf {
 public:
  std::shared_ptr<Analysis> Find(const Outline& outline, Budget budget) {
    const std::lock_guard lock(lock_);
    for (auto each = analyses_.begin(); each != analyses_.end(); ++each) {
      if (!((*each)->Serves(budget) && (*each)->outline == outline)) continue;
      analyses_.splice(analyses_.begin(), analyses_, each);
      return analyses_.front();
    }
    return nullptr;
  }

  void Add(std::shared_ptr<Analysis> analysis) {
    constexpr double kMostBytes = 256 << 20, kBytesPerEdge = 80;
    constexpr size_t kMostCount = 256;
    const std::lock_guard lock(lock_);
    analyses_.push_front(std::move(analysis));
    double bytes = 0;
    size_t kept = 0;
    for (const auto& each : analyses_) {
      bytes += each->symbolic.bytes + kBytesPerEdge * (each->edges() + each->nodes());
      kept += kept == 0 || (bytes <= kMostBytes && kept < kMostCount);
    }
    analyses_.resize(kept);
  }

 private:
  std::mutex lock_;
  std::list<std::shared_ptr<Analysis>> analyses_;
} shelf;

// Null if P and A have more than `most_places` between them.
std::shared_ptr<Analysis> Analyse(const ConicTask& task, const Lifting& lifting,
                                  ProblemRange problems, int64_t most_places,
                                  Budget budget) {
  // An array that is this full is not worth the time and memory of an analysis. The
  // variables that cones add count too, as their columns are nearly empty.
  constexpr int kEntriesPerPlace = 4;
  const bool may_be_full = task.A.is_sparse || forced == ForcedAlgebra::kSparse;
  const int64_t entries = lifting.columns * (int64_t(lifting.columns) + lifting.rows);
  const int64_t most_of_a =
      may_be_full ? most_places : Min(most_places, entries / kEntriesPerPlace);
  Outline outline;
  if (!FindPlaces(task, task.A, task.m, problems, most_of_a, outline.A)) return nullptr;
  // Only half of P is factorized.
  most_places = 2 * (most_places - outline.A.count());
  if (task.has_p && !FindPlaces(task, task.P, task.n, problems, most_places, outline.P))
    return nullptr;
  outline.shape = {task.n, task.m};
  for (const Place& place : lifting)
    outline.shape.insert(outline.shape.end(), {int(place.kind), place.p, place.q});
  if (auto known = shelf.Find(outline, budget)) return known;
  auto analysis = std::make_shared<Analysis>(std::move(outline), task, lifting, budget);
  shelf.Add(analysis);
  return analysis;
}

bool HaveSame(const Batched& indices, int64_t count, const Item& first, const Item& other) {
  const char *const a = first.Of(indices), *const b = other.Of(indices);
  return a == b || count == 0 || std::memcmp(a, b, count * sizeof(int32_t)) == 0;
}

}  // namespace

bool SharesIndices(const ConicTask& task, ProblemRange problems) {
  const Item first(task, problems.begin);
  for (const BatchedMatrix* matrix : {&task.P, &task.A}) {
    for (int64_t index = problems.begin; matrix->is_sparse && index < problems.end;
         ++index) {
      const Item other(task, index);
      if (!HaveSame(matrix->rows, matrix->count, first, other) ||
          !HaveSame(matrix->columns, matrix->count, first, other))
        return false;
    }
  }
  return true;
}

Plan PlanFor(const ConicTask& task, ProblemRange problems) {
  Memory memory;
  const Lifting lifting(memory, task);
  if (memory.has_run_out()) return {};
  const double room = HostMemoryBytes();
  const Cost dense = DenseCost(lifting);
  Plan dense_plan = {nullptr, nullptr, dense.nanoseconds, room / dense.bytes};
  if (forced == ForcedAlgebra::kDense) return dense_plan;

  // Each entry is an edge, and an entry of the factor. That alone may rule sparse algebra
  // out.
  const double to_beat =
      forced == ForcedAlgebra::kSparse || dense.bytes > room ? kInf : dense.nanoseconds;
  const double nodes = double(lifting.columns) + lifting.rows;
  const double most_places = (to_beat - kPerNode * nodes) / (kPerEdge + kPerFactorEntry);
  const double most_entries =
      Min(room / sizeof(double) - kSparseVectors * nodes, kMostEntries);
  if (most_places < 0 || most_entries < nodes) return dense_plan;
  const bool may_decline =
      task.may_decline && task.A.is_sparse && dense.nanoseconds > kLongestStep;
  const Budget budget = {most_entries,
                         may_decline ? kLongestStep / kPerSparseMultiplication : kInf};
  const auto analysis =
      Analyse(task, lifting, problems, int64_t(Min(most_places, most_entries / 4)), budget);
  dense_plan.is_declined =
      analysis && analysis->symbolic.multiplications > budget.multiplications;
  if (dense_plan.is_declined) return dense_plan;
  const Cost sparse = analysis ? SparseCost(*analysis) : Cost{kInf, kInf};
  if (sparse.nanoseconds >= to_beat || sparse.bytes > room) return dense_plan;
  const bool has_fallback = forced == ForcedAlgebra::kNeither &&
                            dense.nanoseconds <= kMostFallback &&
                            dense.bytes <= room / kFallbacksAtOnce;
  return {&analysis->Completed(), analysis, sparse.nanoseconds, room / sparse.bytes,
          has_fallback};
}

bool HasGivenUp(const ConicTask& task, int64_t index) {
  const Item item(task, index);
  return *(Status*)item.Of(task.status) == Status::kOutOfSteps &&
         *(int32_t*)item.Of(task.steps) < task.max_steps;
}

void ForceAlgebra(ForcedAlgebra algebra) { forced = algebra; }

}  // namespace esoc
