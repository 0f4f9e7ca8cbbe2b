#include "host.h"

#include <mutex>
#include <shared_mutex>
#include <system_error>
#include <thread>

#include "shared_constants.h"

namespace esoc {
namespace {

Host host;
std::shared_mutex host_lock;

// Python raises KeyboardInterrupt on its main thread alone, and there a callback would
// swallow it. XLA may run a program on that thread, so the callback gets its own.
template <class Routine, class... Arguments>
bool CallApart(Routine Host::* routine, Arguments... arguments) {
  const std::shared_lock lock(host_lock);
  bool has_succeeded = false;
  if (!(host.*routine)) return false;
  try {
    std::thread([&] { has_succeeded = (host.*routine)(arguments...); }).join();
  } catch (const std::system_error&) {
    return false;
  }
  return has_succeeded;
}

}  // namespace

OptionalArrays Configure(ConicTask& task, int64_t operation, int64_t flags) {
  if (operation == shared::INVERT) task.operation = ConicOperation::kInvert;
  if (operation == shared::INVERT_TRANSPOSED)
    task.operation = ConicOperation::kInvertTransposed;
  task.checks_convexity = flags & shared::CHECKS_CONVEXITY;
  task.may_decline = flags & shared::MAY_DECLINE;
  task.added = flags >> shared::ADDED_SHIFT;
  task.has_p = flags & shared::HAS_P;
  task.P.is_sparse = flags & shared::P_IS_SPARSE;
  task.A.is_sparse = flags & shared::A_IS_SPARSE;
  if (flags & shared::MAY_ASK_CLARABEL) task.asks_clarabel = AsksClarabel::kIfUndecided;
  if (flags & shared::ASKS_ONLY_CLARABEL) task.asks_clarabel = AsksClarabel::kOnly;
  return {bool(flags & shared::HAS_SLOPES), bool(flags & shared::HAS_SMOOTHING),
          bool(flags & shared::HAS_LIMITS), bool(flags & shared::HAS_START)};
}

void SetHost(const Host& given) {
  const std::unique_lock lock(host_lock);
  host = given;
}

double HostMemoryBytes() {
  const std::shared_lock lock(host_lock);
  return host.memory_bytes;
}

bool OrderOnHost(int size, const int* starts, const int* neighbours, int* positions) {
  return CallApart(&Host::order, size, starts, neighbours, positions);
}

bool AskClarabel(Question& question) { return CallApart(&Host::ask_clarabel, &question); }

}  // namespace esoc
