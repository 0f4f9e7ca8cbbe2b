// Chooses between dense and sparse algebra, by the work that each would take.
#pragma once

#include <memory>

#include "../conic_task.h"

namespace esoc {

struct Plan {
  const Structure* structure = nullptr;  // null for dense algebra
  std::shared_ptr<const void> owner;     // of the structure
  double nanoseconds = 0;                // estimated, for one factorization with its solves
  double threads = 0;                    // that memory has room for
  bool has_dense_fallback = false;  // for a problem that sparse algebra leaves undecided
  bool is_declined = false;
};

// Whether all problems of the batch give their sparse matrices the same indices.
bool SharesIndices(const ConicTask& task, ProblemRange problems);

// For problems that do. The analyses of the latest patterns are kept.
Plan PlanFor(const ConicTask& task, ProblemRange problems);

// Whether a solve has left this problem undecided, with steps to spare.
bool HasGivenUp(const ConicTask& task, int64_t index);

// For tests and benchmarks.
enum class ForcedAlgebra { kNeither, kDense, kSparse };
void ForceAlgebra(ForcedAlgebra algebra);

}  // namespace esoc
