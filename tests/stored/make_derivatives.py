"""Writes Jacobians, functions and an export: `python make_derivatives.py FILE`.

`derivatives_1.pickle` is this script's output at commit df1d937. `derivatives_2.pickle` is
that of fcf44b1, which added frozen cones and exports. `derivatives_3.pickle` is that of
9141ff4, whose Jacobians hold an axis and smoothing. Never write them again.
"""

import inspect
import pickle
import sys

import jax
import numpy as np

import esoc_jax as esoc
from esoc_jax import cones

POINT = np.float32([1, 7]), np.float32([3, 4])


def frozen_cone():
    return cones.ExtendedSecondOrder(2, 2, [2.0, 1.0]).frozen()


def jacobians_with_options():
    z, w = (np.stack([a, -a], axis=1) for a in POINT)
    options = {"axis": 0}, {"axis": 0, "smoothing": 0.5, "slopes": np.float32([2, 1])}
    return [esoc.jacobian(z, w, **each) for each in options], (z, w)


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
    if "smoothing" in inspect.signature(esoc.jacobian).parameters:
        jacobians, tangent = jacobians_with_options()
        products = [each.mv(*tangent) for each in jacobians]
        stored["with options"] = jax.tree.map(np.asarray, (jacobians, products))
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)
