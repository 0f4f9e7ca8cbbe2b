// Which instruction sets an x86-64 processor has.
#pragma once

#include <cpuid.h>

namespace esoc {

inline bool RunsAvx512() {
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
         __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
}

inline bool RunsAvx2() {
  unsigned a, b, c, d;  // not every compiler knows F16C by name
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
         __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
}

}  // namespace esoc
