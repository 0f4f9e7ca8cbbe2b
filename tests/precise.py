"""Arithmetic in 300 bits: by MPFR, or by the slower mpmath on a host that lacks it."""

import numpy as np

try:
    import gmpy2
    from gmpy2 import fsum, hypot, mpfr, sqrt

    gmpy2.set_context(gmpy2.context(precision=300, trap_divzero=True))
except ModuleNotFoundError:
    import mpmath
    from mpmath import fsum, hypot, sqrt
    from mpmath import mpf as mpfr

    mpmath.mp.prec = 300

__all__ = ["fsum", "hypot", "inverse", "mpfr", "norm", "precise", "sqrt"]


def precise(array):
    """The same numbers, in an array whose arithmetic has 300 bits."""
    array = np.asarray(array)
    numbers = (array if array.dtype == object else np.float64(array)).ravel().tolist()
    return np.array(list(map(mpfr, numbers)), object).reshape(array.shape)


def norm(vector):
    return sqrt(fsum(entry**2 for entry in precise(vector)))


def inverse(matrix):
    """By Gauss-Jordan elimination with partial pivoting."""
    n = len(matrix)
    table = np.hstack([precise(matrix), precise(np.eye(n))])
    for k in range(n):
        pivot = k + np.argmax(abs(table[k:, k]))
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / table[k, k]
        table -= np.outer(table[:, k], row)
        table[k] = row
    return table[:, n:]
