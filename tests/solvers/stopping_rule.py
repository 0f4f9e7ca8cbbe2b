"""The errors by which a point counts as a solution, in NumPy.

Evaluate them in the dtype that the method works in. The floors serve rows whose terms all
vanish, such as x_1 >= 0 at x_1 = 0. A loose bound changes neither the solution nor the
smallest datum, and the variable under a huge penalty is zero, so neither can raise a floor.
"""

import numpy as np


def unit(at_solution, *data):
    """The larger of a size and the smallest nonzero datum, but at most 1."""
    sizes = np.abs(np.concatenate(data))
    return np.clip(at_solution, sizes[sizes > 0].min(initial=1), 1)


def with_floor(constant, unit):
    """The size of a constant term, or a floor if that is zero or a rounding residue."""
    residue, floor = (1e-6, 0.1) if constant.dtype == np.float32 else (1e-11, 1e-3)
    return np.where(abs(constant) > residue * unit, abs(constant), floor * unit)


def over(a, b):
    return np.where(b == 0, 0, a / np.where(b == 0, 1, b))


def conic_error(P, c, A, b, x, y, s, eps=0):
    """`eps` is that of the dtype in which the point was returned."""
    A, b, y, s = (each[b < np.inf] for each in (A, b, y, s))
    a_norms, p_norms = np.linalg.norm(A, axis=1), np.linalg.norm(P, axis=1)
    x_unit = unit(abs(x).max(), over(b, a_norms), over(c, p_norms))
    c_unit = unit(over(x @ P @ x + abs(c) @ abs(x), abs(x).sum()), c, p_norms * x_unit)
    rows = abs(A) @ abs(x) + abs(s) + with_floor(b, a_norms * x_unit)
    columns = abs(P) @ abs(x) + abs(y) @ abs(A) + with_floor(c, c_unit)
    gap = np.array([x @ P @ x, c @ x, b @ y])
    rounding = eps * (abs(x) @ abs(P @ x) + abs(c) @ abs(x) + abs(b) @ abs(y))
    size = abs(gap).sum() + with_floor(0 * gap[0], x_unit * c_unit)
    cost = abs(c) @ abs(x) + (abs(c[c != 0]).min() if c.any() else 1) * abs(x).max()
    return max(
        abs(over(A @ x + s - b, rows)).max(),
        abs(over(P @ x + c + y @ A, columns)).max(),
        (abs(gap.sum()) - rounding) / size,
        abs(gap.sum()) / (size + min(cost, abs(b) @ abs(y))),
    )


def complementarity_error(F, J, x):
    """On the orthant."""
    y = np.where(x > 0, 0, np.maximum(F, 0))
    constant, norms = F - J @ x, np.linalg.norm(J, axis=1)
    x_unit = unit(abs(x).max(), over(constant, norms))
    return abs(over(F - y, abs(J) @ abs(x) + with_floor(constant, norms * x_unit))).max()
