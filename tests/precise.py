"""Arithmetic in 300 bits, by MPFR."""

import gmpy2
import numpy as np
from gmpy2 import fsum, hypot, mpfr, sqrt

__all__ = ["fsum", "hypot", "inverse", "mpfr", "norm", "precise", "sqrt"]

gmpy2.set_context(gmpy2.context(precision=300, trap_divzero=True))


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
