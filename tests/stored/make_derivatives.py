"""Writes Jacobians, functions and an export: `python make_derivatives.py FILE`.

`derivatives_1.pickle` is this script's output at commit df1d937. `derivatives_2.pickle` is
that of fcf44b1, which added frozen cones and exports. Never write them again.
"""

import pickle
import sys

import jax
import numpy as np

import esoc_jax as esoc
from esoc_jax import cones

POINT = np.float32([1, 7]), np.float32([3, 4])


def frozen_cone():
    return cones.ExtendedSecondOrder(2, 2, [2.0, 1.0]).frozen()


def exported(cone, jacobian, s):
    return cone.project(s), jacobian.mv(s[:2], s[2:]), esoc.jacobian(s[:2], s[2:])


if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)  # keeps file names out
    stored = {
        "jacobian": jax.tree.map(np.asarray, esoc.jacobian(*POINT)),
        "functions": (esoc.project, esoc.contains, esoc.jacobian, esoc.solve_multiplier),
    }
    if hasattr(cones.Cone, "frozen"):
        stored["frozen"] = frozen_cone()
        arguments = stored["frozen"], stored["jacobian"], np.concatenate(POINT)
        stored["export"] = bytes(
            jax.export.export(jax.jit(exported))(*arguments).serialize()
        )
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
