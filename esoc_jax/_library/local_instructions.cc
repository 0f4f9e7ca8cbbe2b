// CMake runs this to learn which one build of the kernel serves this machine.
#include <cstdio>

#include "processor.h"

int main() {
  std::fputs(esoc::RunsAvx512() ? "avx512"
             : esoc::RunsAvx2() ? "avx2"
                                : "baseline",
             stdout);
}
