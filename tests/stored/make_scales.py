"""Writes what the installed esoc-jax stores of scales: `python make_scales.py FILE`.

`scales_4.pickle` is this script's output at commit dca0f3c. Never write it again.
"""

import pickle
import sys

import jax
import numpy as np

import esoc_jax as esoc
from esoc_jax import cones

POINT = np.float32([0, 7]), np.float32([3, 4])


def objects():
    cone = cones.ExtendedSecondOrder(2, 2, [1.0, 2.0], scales=[0.5, 3.0])
    jacobians = [esoc.jacobian(*POINT, scales=[0.5, 3.0], smoothing=a) for a in (None, 0.5)]
    return [cone, cone.frozen(), cones.Product(cone, cone.dual)], jacobians


def results(some_cones, jacobians):
    projections = [K.project(np.resize(np.hstack(POINT), K.dim)) for K in some_cones]
    return projections, [each.mv(*POINT) for each in jacobians]


if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)  # or the export holds paths
    stored = jax.device_get(objects())
    export = bytes(jax.export.export(jax.jit(results))(*stored).serialize())
    with open(sys.argv[1], "wb") as file:
        pickle.dump((stored, jax.device_get(results(*stored)), export), file)
