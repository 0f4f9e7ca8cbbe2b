// Finds the builds of the kernel that this processor can run.
#include "variants.h"

#include <array>

#if defined(ESOC_HAS_avx2) || defined(ESOC_HAS_avx512)
#include "processor.h"
#endif

namespace esoc {

#define ESOC_DECLARE_VARIANT(name)                                             \
  namespace name {                                                             \
  extern const Routines kFor_float, kFor_double;                               \
  ConicRoutine RunConic;                                                       \
  constexpr Variant kVariant = {{&kFor_float, &kFor_double}, #name, RunConic}; \
  }

#ifdef ESOC_HAS_avx512
ESOC_DECLARE_VARIANT(avx512)
#endif
#ifdef ESOC_HAS_avx2
ESOC_DECLARE_VARIANT(avx2)
#endif
#ifdef ESOC_HAS_baseline
ESOC_DECLARE_VARIANT(baseline)
#endif

const Variant* const* SupportedVariants() {
  static const auto variants = [] {
    std::array<const Variant*, 4> found{};
    size_t count = 0;
#ifdef ESOC_HAS_avx512
    if (RunsAvx512()) found[count++] = &avx512::kVariant;
#endif
#ifdef ESOC_HAS_avx2
    if (RunsAvx2()) found[count++] = &avx2::kVariant;
#endif
#ifdef ESOC_HAS_baseline
    found[count++] = &baseline::kVariant;
#endif
    return found;
  }();
  return variants.data();
}

}  // namespace esoc
