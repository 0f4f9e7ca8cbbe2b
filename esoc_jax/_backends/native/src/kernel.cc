// One build of the kernel: CMake compiles this file once for each instruction set,
// and for each of float and double.
#include "bounded.h"
#include "bounded_jacobian.h"
#include "elliptic.h"
#include "elliptic_jacobian.h"
#include "factors.h"
#include "jacobian.h"
#include "long_row.h"
#include "membership.h"
#include "monotone.h"
#include "monotone_jacobian.h"
#include "project.h"
#include "slab.h"
#include "smoothed_jacobian.h"
#include "smoothing.h"
#include "strip.h"

namespace esoc {
namespace {

using Real = ESOC_REAL;

// The monotone cone's work, which needs room of its own for whole rows.
template <class Work, class Rows>
struct Ordered {
  static size_t OwnBytes(const Task& task) {
    return (Rows::ScratchBytes(task) / kScratchAlignment + 1) * kScratchAlignment;
  }
  static size_t ScratchBytes(const Task& task) {
    return OwnBytes(task) + Work::ScratchBytes(task, Rows::Capacity(task));
  }
  static void Run(const Task& task, int64_t begin, int64_t end, void* scratch,
                  Helpers* helpers) {
    const Work work(task, Rows::Capacity(task), (char*)scratch + OwnBytes(task));
    Rows::ForAll(task, begin, end, scratch, helpers, work);
  }
};

template <class Rows>
struct Unordered {
  template <bool kSloped>
  static auto Work(Operation operation) -> void (*)(Rows&) {
    if (operation == Operation::kSmoothed) return Smooth<kSloped, Rows>;
    if (operation == Operation::kSmoothedProduct)
      return DifferentiateSmoothed<kSloped, Rows>;
    if (operation == Operation::kBounded) return ProjectBounded<kSloped, Rows>;
    if (operation == Operation::kBoundedProduct) return DifferentiateBounded<kSloped, Rows>;
    if (operation == Operation::kElliptic) return ProjectElliptic<kSloped, Rows>;
    if (operation == Operation::kEllipticProduct)
      return DifferentiateElliptic<kSloped, Rows>;
    if (operation == Operation::kContains) return Contains<kSloped, Rows>;
    if (operation == Operation::kProject || operation == Operation::kDistance)
      return Project<kSloped, Rows>;
    return Differentiate<kSloped, Rows>;
  }
  static size_t ScratchBytes(const Task& task) { return Rows::ScratchBytes(task); }
  static void Run(const Task& task, int64_t begin, int64_t end, void* scratch,
                  Helpers* helpers) {
    Rows::ForAll(
        task, begin, end, scratch, helpers,
        task.slopes.data ? Work<true>(task.operation) : Work<false>(task.operation));
  }
};

template <class Work>
constexpr Routines kRoutines = {Work::ScratchBytes, Work::Run};

template <class Rows>
Routines RoutinesOver(Operation operation) {
  if (operation == Operation::kMonotone) return kRoutines<Ordered<Monotone<Real>, Rows>>;
  if (operation == Operation::kMonotoneProduct)
    return kRoutines<Ordered<MonotoneProduct<Real>, Rows>>;
  return kRoutines<Unordered<Rows>>;
}

Routines RoutinesFor(const Task& task) {
  if (task.inner > 1) return kRoutines<Unordered<Slab<Real>>>;
  if (SuitsStrip(task)) return RoutinesOver<Strip<Real>>(task.operation);
  return RoutinesOver<LongRow<Real>>(task.operation);
}

size_t ScratchBytes(const Task& task) { return RoutinesFor(task).scratch_bytes(task); }

void Run(const Task& task, int64_t begin, int64_t end, void* scratch, Helpers* helpers) {
  RoutinesFor(task).run(task, begin, end, scratch, helpers);
}

}  // namespace

#define ESOC_JOIN(a, b) a##b
#define ESOC_ROUTINES_FOR(real) ESOC_JOIN(kFor_, real)

namespace ESOC_VARIANT {
extern const Routines ESOC_ROUTINES_FOR(ESOC_REAL) = {
    ScratchBytes, Run, Block<Real>::ScratchBytes, Factors<Real>::Run};
}

}  // namespace esoc
