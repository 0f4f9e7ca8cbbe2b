// Finds the builds of the kernel that this processor can run.
#include <array>

#include "task.h"

#ifdef ESOC_X86_VARIANTS
#include <cpuid.h>
#endif

namespace esoc {

namespace baseline {
extern const Variant kVariant;
}
namespace avx2 {
extern const Variant kVariant;
}
namespace avx512 {
extern const Variant kVariant;
}

#ifdef ESOC_X86_VARIANTS
// Not every compiler knows this one by name.
static bool HasF16c() {
  unsigned a, b, c, d;
  return __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
}
#endif

const Variant* const* SupportedVariants() {
  static const auto variants = [] {
    std::array<const Variant*, 4> found{};
    size_t count = 0;
#ifdef ESOC_X86_VARIANTS
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
      found[count++] = &avx512::kVariant;
    }
    if (__builtin_cpu_supports("avx2") && HasF16c()) found[count++] = &avx2::kVariant;
#endif
    found[count] = &baseline::kVariant;
    return found;
  }();
  return variants.data();
}

}  // namespace esoc
