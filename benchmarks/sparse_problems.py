"""Times sparse Maros-Meszaros problems beside Clarabel alone, and checks their gradients.

    python benchmarks/sparse_problems.py FOLDER ...

Clarabel runs at its defaults, on matrices in its own format. The slope is a derivative of
Px in c, from the gradient. A central difference should agree, unless there is a kink.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from _public_sets import clarabel_on, maros_meszaros

from esoc_jax._selfcheck.timing import best_times, timed
from esoc_jax.solvers import Status, solve_conic

STEP = 1e-6


def compare(path: Path) -> bool:
    (P, c, A, b, cone), _, constant = maros_meszaros(path, False)
    rng = np.random.default_rng(0)
    weights, direction = rng.standard_normal((2, len(c))) @ P  # x itself may not be unique
    solve = jax.jit(
        lambda c, tolerance=None: solve_conic(P, c, A, b, cone, tolerance=tolerance)
    )
    gradient = jax.jit(jax.grad(lambda c: solve(c).x @ weights))
    rivals = {
        "esoc": lambda: solve(c),
        "gradient": lambda: gradient(c),
        "peer": clarabel_on(path),
    }
    (solution, first), peer = timed(rivals["esoc"]), rivals["peer"]()
    slope, times = gradient(c) @ direction, best_times(rivals, least=2)
    ends = [solve(c + sign * STEP * direction, 1e-11).x @ weights for sign in (1, -1)]
    error = abs(solution.objective - peer.obj_val) / max(abs(peer.obj_val + constant), 1)
    status = Status(int(solution.status)).name
    print(
        f"{path.stem:10} {len(c):6} {status:8} {error:6.0e} {first:7.1f}",
        *(f"{1e3 * times[name]:9.0f}" for name in ("esoc", "gradient", "peer")),
        f"{times['esoc'] / times['peer']:6.1f} {slope:12.5g}",
        f"{(ends[0] - ends[1]) / (2 * STEP):12.5g}",
        flush=True,
    )
    return bool(solution.success and error < 1e-5 and np.isfinite(slope))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    jax.config.update("jax_enable_x64", True)
    print(
        "problem         n status    error first s        ms  gradient  Clarabel  ratio"
        "        slope   difference"
    )
    paths = [
        a for folder in parser.parse_args().folders for a in sorted(folder.glob("*.mat"))
    ]
    sys.exit(not paths or not all([compare(path) for path in paths]))
