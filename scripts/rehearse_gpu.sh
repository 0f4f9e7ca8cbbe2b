#!/usr/bin/env bash
# Rehearses scripts/check_gpu.py with no GPU, on a host that is as bare as GPU hosts come:
# Python 3.12, JAX 0.11.2, no network, no install, no C++ kernel, and no cvxpy, clarabel,
# diffcp or gmpy2. It needs Linux and uv. Arguments go to check_gpu.py.
#
#     scripts/rehearse_gpu.sh [ARGUMENT ...]
#     scripts/rehearse_gpu.sh --run COMMAND ...    # anything else, on that host
set -euo pipefail
cd "$(dirname "$0")/.."
report=$PWD/gpu_report.md
host=$(mktemp -d)
trap 'rm -rf "$host"' EXIT

uv venv --quiet --python 3.12 "$host/python"
source "$host/python/bin/activate"
uv pip install --quiet "jax[cuda13]==0.11.2" numpy==2.5.2 absl-py chex equinox flatbuffers \
  flax lineax mpmath optax pytest pytest-xdist scikit-learn scipy

mkdir "$host/checkout"
git ls-files -z --cached --others --exclude-standard |
  tar --create --null --ignore-failed-read --files-from - | tar --extract -C "$host/checkout"
cd "$host/checkout"
unset PYTHONPATH
export JAX_PLATFORMS=cpu
offline=(unshare --net --map-root-user)
if [ "${1:-}" = --run ]; then
  "${offline[@]}" "${@:2}"
else
  "${offline[@]}" python scripts/check_gpu.py --emulate --minutes 90 --report "$report" "$@"
fi
