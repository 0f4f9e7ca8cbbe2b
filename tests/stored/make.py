"""Writes what the installed esoc-jax stores: `python make.py FILE`.

`version_1.pickle` is this script's output at commit df1d937, `version_2.pickle` at fcf44b1,
and `version_3.pickle` at 9141ff4. Never write them again.
"""

import pickle
import sys

import jax
import numpy as np

import esoc_jax as esoc
from esoc_jax import cones, solvers


def objects():
    sloped = cones.ExtendedSecondOrder(2, 2, [2.0, 1.0])
    factors = [
        cones.Zero(1),
        cones.Nonnegative(2),
        cones.SecondOrder(3, implementation="xla"),
        cones.ExtendedSecondOrder(2, 1, 0.5).dual,
        cones.MonotoneExtendedSecondOrder(2, 1),
        sloped,
    ]
    target, identity = np.float32([0, 7, 3, 4]), np.eye(4, dtype=np.float32)
    return [
        *factors,
        cones.Product(*factors, sloped),
        solvers.solve_conic(identity, -target, -identity, 0 * target, sloped),
        solvers.solve_complementarity(lambda x, c: x - c, sloped, 0 * target, target),
        esoc.solve_multiplier(target[:2], target[2:]),
    ]


def checkpoint(tree):
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in pairs}


if __name__ == "__main__":
    stored = jax.tree.map(
        lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, objects()
    )
    projections = [
        cone.project(np.cos(np.arange(cone.dim, dtype="f4"))).tolist()
        for cone in stored[:7]
    ]
    with open(sys.argv[1], "wb") as file:
        pickle.dump((stored, list(map(checkpoint, stored)), projections), file)
