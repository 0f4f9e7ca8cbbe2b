// The builds of the kernel and the solver, one for each instruction set.
#pragma once

#include "_backends/native/src/task.h"
#include "solvers/src/conic_task.h"

namespace esoc {

struct Variant : Kernel {
  const char* name;
  ConicRoutine* conic;
};

// Those that this processor can run, fastest first, then a null pointer.
const Variant* const* SupportedVariants();

}  // namespace esoc
