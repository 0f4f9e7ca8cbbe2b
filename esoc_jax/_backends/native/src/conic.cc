// One build of the conic solver: CMake compiles this file once for each instruction set.
#include "conic/inverter.h"
#include "conic/solver.h"

namespace esoc {
namespace {

template <class SomeWorker>
bool Work(const ConicTask& task, ProblemQueue& queue) {
  Memory lasting, working;
  const Lifting lifting(lasting, task);
  SomeWorker worker(working, task, lifting);
  if (lasting.has_run_out() || working.has_run_out()) return false;
  for (int64_t begin, end; queue.Take(begin, end);) {
    for (int64_t index = begin; index < end; ++index) worker.Run(Item(task, index));
  }
  return !worker.has_run_out();
}

}  // namespace

namespace ESOC_VARIANT {
bool RunConic(const ConicTask& task, ProblemQueue& queue) {
  const bool solves = task.operation == ConicOperation::kSolve;
  return solves ? Work<Solver>(task, queue) : Work<Inverter>(task, queue);
}
}  // namespace ESOC_VARIANT

}  // namespace esoc
