// The interface between the XLA binding and the per-instruction-set conic solvers.
#pragma once

#include <cstdint>

#include "_base/src/block_kind.h"
#include "plan/structure.h"

namespace esoc {

// A factor of the cone, with p + q entries.
struct Block {
  Kind kind;
  int32_t p, q;
};

// These two are as in _solution.py.
enum class Status : int32_t {
  kSolved,
  kInfeasible,
  kUnbounded,
  kOutOfSteps,
  kNonFiniteInput,
  kNotConvex,
};

enum class Reason : int32_t { kNone, kStepLimit, kStalled, kFailedFactorization };

constexpr int kMaxBatchAxes = 16;

// An array with one item for each problem. Problems share it along an axis of stride 0.
struct Batched {
  void* data = nullptr;                 // null if there is no such array
  int64_t strides[kMaxBatchAxes] = {};  // in bytes
};

// A dense matrix, or the values of a sparse one with their indices, which are 32 bits wide.
// Repeated entries add up, and those outside the shape are padding.
struct BatchedMatrix {
  Batched values, rows, columns;
  bool is_sparse = false;
  int64_t count = 0;  // of a sparse matrix's entries
};

// As Scaling in equilibration.py.
struct BatchedScaling {
  Batched rows, columns, curvature, primal, dual;
};

enum class ConicOperation { kSolve, kInvert, kInvertTransposed };

enum class AsksClarabel { kNever, kIfUndecided, kOnly };

// Problems of the form: minimize x'Px / 2 + c'x, with b - Ax in the cone. P is symmetric.
struct ConicTask {
  ConicOperation operation = ConicOperation::kSolve;
  bool is_single = false;  // the arrays hold floats; the arithmetic is always in doubles
  int n = 0, m = 0;
  int added = 0;  // the last variables are not the user's
  const Block* blocks = nullptr;
  int block_count = 0;
  int axes = 0;
  int64_t batch[kMaxBatchAxes] = {};
  bool has_p = false;
  BatchedMatrix P, A;
  Batched c, b, slopes;       // a slope for each row
  Batched smoothing, limits;  // as Relaxation in relaxation.py

  // These two are results of kSolve, and arguments of the other operations.
  BatchedScaling scaling;
  Batched root;

  // For kSolve.
  int64_t max_steps = 0;
  bool checks_convexity = false;
  bool may_decline = false;  // sparse data whose factors would fit, but take very long
  AsksClarabel asks_clarabel = AsksClarabel::kNever;
  Batched tolerance, start_x, start_y, start_s;
  Batched x, y, s, objective, status, steps, reason;

  // For the others, which solve with the Jacobian of Conditions in conditions.py.
  Batched rhs, solution;
};

struct ProblemRange {
  int64_t begin, end;
};

// Hands out ranges of problems to the threads that share a task.
struct ProblemQueue {
  virtual bool Take(ProblemRange& range) = 0;

 protected:
  ~ProblemQueue() = default;
};

// Works until the queue is empty, with dense algebra if there is no structure. Returns
// false if memory ran out.
using ConicRoutine = bool(const ConicTask&, const Structure*, ProblemQueue&);

}  // namespace esoc
