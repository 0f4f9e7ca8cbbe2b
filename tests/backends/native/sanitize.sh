#!/usr/bin/env bash
# Builds the C++ kernel under the address and undefined-behaviour sanitizers, and runs
# every instruction-set variant that this processor has. Needs CMake.
set -euo pipefail
cd "$(dirname "$0")/../../.."
cmake -S . -B build/sanitize -DESOC_SANITIZE=ON >/dev/null
cmake --build build/sanitize --parallel 2
build/sanitize/kernel_test
