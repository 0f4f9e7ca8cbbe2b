#!/usr/bin/env bash
# Builds the tests in this folder with warnings as errors, and runs every instruction set that
# this processor has. Needs CMake. Name the builds to try:
#
#   sanitize  the default compiler, with the address and undefined-behaviour sanitizers
#   gcc, clang
#   aarch64   aarch64-linux-gnu-g++, run under qemu-aarch64
#   macos     compiles and links the library for Apple silicon, with `pip install ziglang`
set -euo pipefail
cd "$(dirname "$0")/../../.."
[ $# -gt 0 ] || set -- sanitize gcc clang aarch64 macos

link_for_macos() {
  local headers real
  local compile=(python -m ziglang c++ -target aarch64-macos.11.0 -std=c++17 -O2 -Wall -Wextra
    -Werror -Wno-nullability-completeness -ffp-contract=off -fno-math-errno -fno-strict-aliasing
    -fvisibility=hidden -DESOC_HAS_baseline -Iesoc_jax -Ibuild/macos)
  headers=$(python -c "import jax; print(jax.ffi.include_dir())")
  cmake -Dheader="$PWD/build/macos/shared_constants.h" -P cmake/constants.cmake
  for real in float double; do
    "${compile[@]}" -DESOC_VARIANT=baseline -DESOC_REAL=$real -DESOC_VECTOR_BYTES=16 \
      -c esoc_jax/_backends/native/src/kernel.cc -o build/macos/$real.o
  done
  "${compile[@]}" -DESOC_VARIANT=baseline -DESOC_VECTOR_BYTES=16 -ffp-contract=fast \
    -c esoc_jax/solvers/src/solver.cc -o build/macos/conic.o
  "${compile[@]}" -DESOC_VECTOR_BYTES=16 -isystem "$headers" -shared \
    esoc_jax/_library/{exports,variants}.cc esoc_jax/solvers/src/{plan/plan,host}.cc \
    build/macos/*.o -o build/macos/libesoc_kernel.so
  echo "linked for macOS, and not run"
}

for name in "$@"; do
  options=(-DCMAKE_BUILD_TYPE=Release) runner=(env)
  case $name in
    sanitize) options=(-DESOC_SANITIZE=ON) ;;
    gcc) options+=(-DCMAKE_CXX_COMPILER=g++) ;;
    clang) options+=(-DCMAKE_CXX_COMPILER=clang++) ;;
    aarch64)
      options+=(-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++)
      runner=(qemu-aarch64 -L /usr/aarch64-linux-gnu)
      ;;
    macos)
      link_for_macos
      continue
      ;;
    *) echo "$name is unknown. Choose sanitize, gcc, clang, aarch64 or macos." >&2 && exit 2 ;;
  esac
  echo "== $name"
  cmake -S . -B "build/$name" -DESOC_TEST=ON -DESOC_WERROR=ON "${options[@]}" >/dev/null
  cmake --build "build/$name" --parallel >/dev/null
  "${runner[@]}" "build/$name/kernel_test"
  "${runner[@]}" "build/$name/conic_test"
done
