#include "conic_host.h"

#include <mutex>
#include <shared_mutex>
#include <system_error>
#include <thread>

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
