#!/usr/bin/env bash
# Runs each benchmark once at a tiny size, to see that it works. It needs the extra
# `benchmarks`, and `pip install --no-deps skfolio`.
set -euo pipefail
benchmarks=$(cd "$(dirname "$0")/../benchmarks" && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
export ESOC_TINY=1 JAX_DISABLE_MOST_OPTIMIZATIONS=1

# One problem in the format of Maros and Meszaros: minimize x²/2 - x, with x from 2 to 3.
python -c "import scipy.io; scipy.io.savemat('one.mat', dict(P=1, q=-1, r=0, A=1, l=2, u=3))"
for script in "$benchmarks"/[a-z]*.py; do
  name=$(basename "$script" .py) start=$SECONDS
  case $name in
    tpu_compiler) continue ;; # it needs the TPU's compiler, and a network namespace
    adams | descent) arguments=(figure.png) ;;
    public_problems | sparse_problems) arguments=(.) ;;
    gpu_counts) arguments=(--table instructions) ;;
    gpu_speed) arguments=(--only project) ;;
    *) arguments=() ;;
  esac
  python "$script" "${arguments[@]}" >log 2>&1 || { cat log && exit 1; }
  echo "$name ran in $((SECONDS - start)) s"
done
