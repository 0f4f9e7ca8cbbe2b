// One build of the kernel: CMake compiles this file once per instruction set.
#include "jacobian.h"
#include "long_row.h"
#include "membership.h"
#include "monotone.h"
#include "project.h"
#include "smoothing.h"
#include "strip.h"

namespace esoc {
namespace {

template <class Rows>
struct Kernel {
  using T = typename Rows::Real;

  static size_t OwnBytes(const Task& task) {
    return (Rows::ScratchBytes(task) / kScratchAlignment + 1) * kScratchAlignment;
  }

  static size_t ScratchBytes(const Task& task) {
    if (task.operation != Operation::kMonotone) return OwnBytes(task);
    return OwnBytes(task) + Monotone<T>::ScratchBytes(task, Rows::Capacity(task));
  }

  template <bool kSloped>
  static auto Work(Operation operation) -> void (*)(Rows&) {
    if (operation == Operation::kSmoothed) return Smooth<kSloped, Rows>;
    if (operation == Operation::kContains) return Contains<kSloped, Rows>;
    if (operation == Operation::kProject || operation == Operation::kDistance)
      return Project<kSloped, Rows>;
    return Differentiate<kSloped, Rows>;
  }

  static void Run(const Task& task, int64_t begin, int64_t end, void* scratch,
                  Helpers* helpers) {
    if (task.operation == Operation::kMonotone) {
      const Monotone<T> work(task, Rows::Capacity(task), (char*)scratch + OwnBytes(task));
      return Rows::ForAll(task, begin, end, scratch, helpers, work);
    }
    Rows::ForAll(task, begin, end, scratch, helpers,
                 task.slopes ? Work<true>(task.operation) : Work<false>(task.operation));
  }
};

template <class Visit>
auto WithKernel(const Task& task, Visit visit) {
  const bool is_short = SuitsStrip(task);
  if (task.storage == Storage::kFloat64) {
    return is_short ? visit(Kernel<Strip<double>>{}) : visit(Kernel<LongRow<double>>{});
  }
  return is_short ? visit(Kernel<Strip<float>>{}) : visit(Kernel<LongRow<float>>{});
}

size_t ScratchBytes(const Task& task) {
  return WithKernel(task, [&](auto kernel) { return kernel.ScratchBytes(task); });
}

void Run(const Task& task, int64_t begin, int64_t end, void* scratch, Helpers* helpers) {
  WithKernel(task, [&](auto kernel) { kernel.Run(task, begin, end, scratch, helpers); });
}

}  // namespace

#define ESOC_QUOTE(name) #name
#define ESOC_NAME(name) ESOC_QUOTE(name)

namespace ESOC_VARIANT {
extern const Variant kVariant = {ESOC_NAME(ESOC_VARIANT), ScratchBytes, Run};
}

}  // namespace esoc
