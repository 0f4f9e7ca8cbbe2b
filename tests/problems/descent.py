"""A lander that must come to rest at the origin on the least fuel."""

import numpy as np
import scipy.sparse as sp

from esoc_jax.cones import Nonnegative, Product, SecondOrder, Zero

GRAVITY, LEAST_THRUST, MOST_THRUST, GLIDE = 3.71, 2, 8, 0.5
FEASIBLE = 50, 1.0, (800, 300, 1500), (-20, 10, -60)  # Clarabel's optimum is 249.1399
INFEASIBLE = 100, 0.5, (1600, 400, 1300), (-40, 0, -90)


def descent(stages, dt, position, velocity):
    """P, c, A, b and the cone. x holds positions, velocities, thrusts and their bounds."""
    sizes = [3 * stages + 3, 3 * stages + 3, 3 * stages, stages]
    picks, ends = sp.eye_array(sum(sizes), format="csr"), np.cumsum([0, *sizes])
    r, v, a, bound = (picks[i:j] for i, j in zip(ends[:-1], ends[1:], strict=True))
    fall = np.tile([0, 0, -dt * GRAVITY], stages)
    equations = [
        (r[:3], position),
        (v[:3], velocity),
        (r[-3:], 0),
        (v[-3:], 0),
        (v[3:] - v[:-3] - dt * a, fall),
        (r[3:] - r[:-3] - dt / 2 * (v[3:] + v[:-3]), 0),
    ]
    limits = [
        (-bound, -LEAST_THRUST),
        (bound, MOST_THRUST),
        (bound * np.sqrt(0.5) - a[2::3], 0),
    ]
    heads_and_tails = [
        *((bound[[k]], a[3 * k : 3 * k + 3]) for k in range(stages)),
        *((r[[3 * k + 2]], GLIDE * r[3 * k : 3 * k + 2]) for k in range(stages + 1)),
    ]
    curves = [(-sp.vstack(each), 0) for each in heads_and_tails]
    rows = [*equations, *limits, *curves]
    cone = Product(
        Zero(6 * stages + 12),
        Nonnegative(3 * stages),
        *(SecondOrder(each.shape[0]) for each, _ in curves),
    )
    A = sp.vstack([each for each, _ in rows])
    b = np.concatenate([np.broadcast_to(b, each.shape[0]) for each, b in rows], dtype=float)
    return None, dt * bound.sum(axis=0), A, b, cone
