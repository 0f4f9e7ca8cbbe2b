// One build of the conic solver: CMake compiles this file once for each instruction set.
#include "method/solver.h"

#include "method/inverter.h"

namespace esoc {
namespace {

template <class SomeWorker>
bool Work(const ConicTask& task, const Structure* structure, ProblemQueue& queue) {
  Memory lasting, working;
  const Lifting lifting(lasting, task);
  SomeWorker worker(working, task, lifting, structure);
  if (lasting.has_run_out() || working.has_run_out()) return false;
  for (ProblemRange range; queue.Take(range);) {
    for (int64_t index = range.begin; index < range.end; ++index)
      worker.Run(Item(task, index));
  }
  return !worker.has_run_out();
}

}  // namespace

namespace ESOC_VARIANT {
bool RunConic(const ConicTask& task, const Structure* structure, ProblemQueue& queue) {
  const bool solves = task.operation == ConicOperation::kSolve;
  return solves ? Work<Solver>(task, structure, queue)
                : Work<Inverter>(task, structure, queue);
}
}  // namespace ESOC_VARIANT

}  // namespace esoc
