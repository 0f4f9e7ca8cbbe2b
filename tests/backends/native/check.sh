#!/usr/bin/env bash
# Builds kernel_test.cc with warnings as errors, and runs every instruction set that this
# processor has. Needs CMake. Name the builds to try:
#
#   sanitize  the default compiler, with the address and undefined-behaviour sanitizers
#   gcc, clang
#   aarch64   aarch64-linux-gnu-g++, run under qemu-aarch64
set -euo pipefail
cd "$(dirname "$0")/../../.."
[ $# -gt 0 ] || set -- sanitize gcc clang aarch64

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
    *) echo "$name is unknown. Choose sanitize, gcc, clang or aarch64." >&2 && exit 2 ;;
  esac
  echo "== $name"
  cmake -S . -B "build/$name" -DESOC_TEST=ON -DESOC_WERROR=ON "${options[@]}" >/dev/null
  cmake --build "build/$name" --parallel >/dev/null
  "${runner[@]}" "build/$name/kernel_test"
done
