"""Times the first call of `solve_conic` in a new process, after the imports.

    python benchmarks/first_call.py

It prints the median of five processes. JAX has started, but has compiled nothing.
"""

import statistics
import subprocess
import sys
import time

from _setup import cases, size

CALLS = ("one problem", "a batch", "a batch, with the gradient")


def first_call(name: str) -> float:
    import jax
    from problems.layers import Rows, curved_problems

    from esoc_jax.solvers import solve_conic

    jax.config.update("jax_enable_x64", True)
    rows = Rows(2, 8, 6, 4)
    batch = jax.device_put(curved_problems(16, 10, rows, True))
    one = [jax.device_get(a)[0] for a in batch]

    def solve(*data: jax.Array) -> jax.Array:
        return solve_conic(*data[:4], rows.cone(data[4])).x

    start = time.perf_counter()
    if name == CALLS[0]:
        result = solve(*one)
    elif name == CALLS[1]:
        result = jax.jit(jax.vmap(solve))(*batch)
    else:
        result = jax.jit(jax.grad(lambda data: jax.vmap(solve)(*data).sum()))(batch)
    jax.block_until_ready(result)
    return time.perf_counter() - start


if __name__ == "__main__":
    if sys.argv[1:]:
        print(first_call(sys.argv[1]))
    for name in () if sys.argv[1:] else cases(CALLS):
        runs = (
            subprocess.check_output([sys.executable, __file__, name])
            for _ in range(size(5, 1))
        )
        print(f"{name:28} {statistics.median(map(float, runs)):.2f} s")
