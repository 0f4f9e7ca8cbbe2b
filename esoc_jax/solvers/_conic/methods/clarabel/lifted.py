"""A lifted problem in SciPy's matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .....cones._blocks import Blocks
from ..lifting import Lifting, Numbers


def _scaled(matrix: Any, rows: Numbers, columns: Numbers, shape: tuple) -> sp.csr_array:
    """Of an array or a SciPy matrix."""
    matrix = sp.coo_array(matrix)
    kept = matrix.data != 0
    i, j = matrix.row[kept], matrix.col[kept]
    return sp.csr_array((rows[i] * matrix.data[kept] * columns[j], (i, j)), shape)


class Lifted(Lifting):
    """Minimize ½ x'Px + c'x with h - Gx in the lifted cone.

    The user's variables come first in x. A row whose h is not finite is masked.
    """

    def __init__(
        self,
        blocks: Blocks,
        P: Any,
        c: Numbers,
        A: Any,
        b: Numbers,
        slopes: Numbers,
        units: tuple[Numbers, Numbers, float, float],
    ) -> None:
        super().__init__(blocks)
        self.n, m, added, terms = len(c), self.m, self.added, self.slacks
        both = sp.csr_array((terms.factors(slopes), terms[:2]), (self.height, m + added))
        self.map, in_new = both[:, :m], both[:, m:]

        rows, columns, primal, dual = units
        size = self.n + added
        b = rows * b / primal
        self.G, self.h = self.map @ _scaled(A, rows, columns, (m, size)), self.map @ b
        if added:
            self.G = sp.hstack([self.G[:, : self.n], -in_new], "csr")
        self.c = np.pad(columns * c / dual, (0, added))
        self.P = _scaled(P, columns * (primal / dual), columns, (size, size))
