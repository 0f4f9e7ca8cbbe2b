"""An equilibrated problem, lifted to dense matrices: h - Gx lies in plain cones.

Vectors list the *pairs* of a slack and a multiplier. First come the violations of soft
rows, with a pair for each side, and then G's rows: equations, inequalities and cones.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._common import quotient
from ...matrices import Vector
from ...problem import Iterate, Problem
from ...row_map import RowMap, rows_or_zeros
from ..lifting import Lifting, Numbers, Terms

_MOST_PADDING = 2  # of a group of cones, as a multiple of its own rows


def _grouped(lifting: Lifting) -> tuple[list[tuple[int, int]], Numbers]:
    """Each group's count of cones and padded size, and each lifted row's new place."""
    sizes, shapes, end = lifting.cone_sizes, [], lifting.linear
    firsts, rest = np.zeros(len(sizes), int), np.argsort(-sizes, kind="stable")
    while len(rest):
        size, counts = int(sizes[rest[0]]), np.arange(1, len(rest) + 1)
        count = int(np.sum(size * counts <= _MOST_PADDING * sizes[rest].cumsum()))
        firsts[rest[:count]] = end + size * np.arange(count)
        shapes.append((count, size))
        rest, end = rest[count:], end + count * size
    moves = np.append(
        np.zeros(lifting.linear, int), np.repeat(firsts - lifting.heads, sizes)
    )
    return shapes, np.arange(lifting.height) + moves


class Form:
    """A masked row becomes 0 ≤ 1, or 0 = 0, and so does the whole cone of a masked head."""

    def __init__(self, scaled: Problem) -> None:
        blocks, dtype = scaled.cone._blocks(), scaled.c.dtype
        assert blocks is not None
        self.lifting = lifting = Lifting(blocks)
        self.shapes, self.places = _grouped(lifting)
        self.n, self.equations, self.linear = scaled.n, lifting.equations, lifting.linear
        self.height = self.linear + sum(count * size for count, size in self.shapes)
        slopes = scaled.cone._row_slopes(dtype)
        self.slopes = np.ones(scaled.m, dtype) if slopes is None else slopes

        P, A = scaled.arrays
        terms, added = lifting.slacks, lifting.added
        self.own = Terms._make(a[terms.entries < scaled.m] for a in terms)
        self.heads = np.arange(self.height)  # of each row's cone; a linear row is its own
        self.heads[self.linear :] = np.concatenate(
            [
                np.zeros(0, int),
                *(np.repeat(a[:, 0], a.shape[1]) for a in self.cones(self.heads)),
            ]
        )
        sizes = self.own._replace(signs=abs(self.own.signs))
        self.is_free = (self._lifted(sizes, scaled.masked.astype(dtype)) > 0)[self.heads]
        self.is_equation = np.arange(self.height) < self.equations
        self.is_head = (self.heads == np.arange(self.height)) & ~self.is_equation
        identity = jnp.eye(added, self.n + added, self.n, dtype)
        G = self._lifted(
            terms, jnp.concatenate([jnp.pad(A, [(0, 0), (0, added)]), -identity])
        )
        h = self._lifted(self.own, jnp.where(scaled.masked, 0, scaled.b))
        self.G = jnp.where(self.is_free[:, None], 0, G)
        self.h = jnp.where(self.is_free, self.is_head.astype(dtype), h)
        self.P, self.c = (
            None if P is None else jnp.pad(P, (0, added)),
            jnp.pad(scaled.c, (0, added)),
        )

        smoothing, limits = scaled.relaxation
        self.targets = None if smoothing is None else self.on_linear_rows(smoothing) ** 2
        self.is_pair: Array | np.ndarray = np.arange(self.linear) >= self.equations
        self.sides, self.limits = 0, None
        if limits is not None:
            self.sides, self.limits = 2 * self.linear, self.on_linear_rows(limits)
            is_soft = self.limits > 0
            self.is_pair = jnp.concatenate([is_soft, is_soft & ~self.is_pair, self.is_pair])

    def _lifted(self, terms: Terms, a: Array) -> Array:
        factors = terms.factors(self.slopes, jnp)
        rows = RowMap(self.places[terms.rows], self.height, factors)
        return rows(rows_or_zeros(a, terms.entries))

    def on_linear_rows(self, a: Vector) -> Vector:
        """For numbers of relaxed rows, which the lifting leaves as they are."""
        return self._lifted(self.own, a)[: self.linear]

    def cones(self, rows: Any) -> list[Any]:
        """Each group's part of an array like G or h, with an axis for its cones."""
        ends = self.linear + np.cumsum([count * size for count, size in self.shapes])
        return [
            rows[end - count * size : end].reshape(count, size, *rows.shape[1:])
            for end, (count, size) in zip(ends.tolist(), self.shapes, strict=True)
        ]

    def on_sides(self, a: Vector) -> Vector:
        """A number for each linear row, with the sign of each side."""
        return jnp.concatenate([a[: self.linear], -a[: self.linear]])

    def from_sides(self, a: Vector, sign: int = -1) -> Vector:
        """The transpose of that, for all of G's rows."""
        total = a[: self.linear] + sign * a[self.linear : self.sides]
        return jnp.pad(total, (0, self.height - self.linear))

    def lower(self, y: Vector) -> Vector:
        """Multipliers of G's rows, as the user's. Only residuals keep them off the cone."""
        terms = self.own
        back = RowMap(terms.entries, self.lifting.m, terms.factors(self.slopes, jnp))
        return back(rows_or_zeros(jnp.where(self.is_free, 0, y), self.places[terms.rows]))

    def lift(self, guess: Iterate) -> Iterate:
        """Without the sides. It may lie outside the cones."""
        lifting, zeros = self.lifting, jnp.zeros_like(self.h)
        padded = jnp.append(guess.s, np.zeros(lifting.added, zeros.dtype))
        t = self.tail_norms(self._lifted(lifting.slacks, padded))
        t = t[self.places[lifting.heads_of_variables()]]
        terms = lifting.multipliers()
        y = self._lifted(terms, jnp.append(guess.y, zeros))
        y = self._lifted(terms, jnp.append(guess.y, self.tail_norms(y)[self.places]))
        s = jnp.where(
            self.is_free, self.h, self._lifted(lifting.slacks, jnp.append(guess.s, t))
        )
        return Iterate(jnp.append(guess.x, t), y, s)

    def tail_norms(self, rows: Vector) -> Vector:
        """For each row of a cone, and zero elsewhere."""
        norms = (
            jnp.repeat(jnp.linalg.norm(a[:, 1:], axis=1), a.shape[1])
            for a in self.cones(rows)
        )
        return jnp.concatenate([jnp.zeros_like(rows[: self.linear]), *norms])

    def into_cones(self, rows: Vector) -> Vector:
        """The projection, which leaves equations as they are."""
        r, heads = self.tail_norms(rows), rows[self.heads]
        t = jnp.clip((heads + r) / 2, 0, r)
        tails = jnp.where(self.is_equation, rows, rows * quotient(t, r))
        return jnp.where(self.is_head, jnp.maximum(rows, t), tails)
