// The kinds of factor that a product of cones may have.
#pragma once

#include <cstdint>

namespace esoc {

// As BlockKind in table.py. A cone and its dual differ in the last bit.
enum class Kind : int32_t {
  kZero,
  kFree,
  kExtended,
  kExtendedDual,
  kMonotone,
  kMonotoneDual,
  kNonnegative,
};

}  // namespace esoc
