"""Writes extended cones with inequalities, which can be relaxed, and exact cones.

    cone         inequalities     second order cone     new variable's cost
    extended     x_i - a_i t      (t, u, τ)             0
    its dual     y_i              (a'y, v, ω)           -τ

At the solution t is the smoothed norm of u, so smoothing the inequalities gives the cone's
own barrier. The second line is the conjugate of the first. Without smoothing there is no
τ and no ω.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ...._algorithms.products.table import BlockKind
from ...._base.numerics import nan_unless, slope_in_range
from ...._base.shapes import Scalar
from ....cones import Cone, Nonnegative, Product, SecondOrder, Zero
from ....cones._blocks import MONOTONE_KINDS, Blocks
from ..._common import all_finite, finite_part, quotient
from ..matrices import Vector
from ..problem import Iterate, Problem
from ..row_map import RowMap
from .enlarged import Columns, Enlarged, sum_of, units_of_variables, with_columns

_CURVED = BlockKind.EXTENDED, BlockKind.EXTENDED_DUAL


class Layout:
    """What each of the user's rows is. *Cones* are its extended blocks, and their duals."""

    def __init__(self, blocks: Blocks) -> None:
        kinds, p, q = blocks.T.astype(int)
        block = np.repeat(np.arange(len(blocks)), p + q)
        is_cone = np.isin(kinds, _CURVED)
        self.block = block
        self.kind, self.p = kinds[block], p[block]
        self.offset = np.arange(len(block)) - (np.cumsum(p + q) - p - q)[block]
        self.is_x = is_cone[block] & (self.offset < self.p)
        self.is_u = is_cone[block] & ~self.is_x
        self.is_primal = self.kind == BlockKind.EXTENDED
        self.cone = np.maximum(np.cumsum(is_cone) - 1, 0)[block]  # for the rows of one
        self.cone_q, self.cone_is_primal = q[is_cone], kinds[is_cone] == BlockKind.EXTENDED

    def sum_in_cones(self, a: Vector, where: np.ndarray) -> Vector:
        return jax.ops.segment_sum(jnp.where(where, a, 0), self.cone, len(self.cone_q))


def layout_of(cone: Cone) -> Layout | None:
    """None if the cone has a factor whose barrier is unknown."""
    blocks = cone._blocks()
    if blocks is None or np.isin(blocks[:, 0], MONOTONE_KINDS).any():
        return None
    return Layout(blocks)


class _Rows:
    """The new ones: equations, free rows, inequalities, and then the cones by size."""

    def __init__(self, old: Layout, *, is_smoothed: bool) -> None:
        is_inequality = old.is_x | (old.kind == BlockKind.NONNEGATIVE)
        groups = old.kind == BlockKind.ZERO, old.kind == BlockKind.FREE, is_inequality
        flat = np.concatenate([np.flatnonzero(each) for each in groups])
        dims = 1 + old.cone_q + is_smoothed
        order = np.argsort(dims, kind="stable")
        self.heads = np.empty_like(dims)
        self.heads[order] = len(flat) + np.cumsum(dims[order]) - dims[order]
        self.lasts, self.count = self.heads + dims - 1, int(len(flat) + dims.sum())
        self.of_old = self.heads[old.cone] + 1 + old.offset - old.p
        self.of_old[flat] = np.arange(len(flat))
        self._flat_dims, self._dims = [int(each.sum()) for each in groups], dims[order]

    def cone(self, implementation: str | None) -> Cone:
        equations, free, inequalities = self._flat_dims
        flat = Zero(equations), Zero(free).dual, Nonnegative(inequalities)
        curved = {d: SecondOrder(d, implementation=implementation) for d in set(self._dims)}
        return Product(*(k for k in flat if k.dim), *(curved[d] for d in self._dims))


def _checked_numbers(problem: Problem, old: Layout) -> tuple[Problem, Vector]:
    """The slopes, and data whose flaws have all moved to c.

    A product would pass a failed problem's NaN to the gradient of its other factor.
    """
    dtype = problem.c.dtype
    numbers = problem.cone._row_slopes(dtype)
    A, is_sound = problem.A, (problem.b > -jnp.inf).all()
    if numbers is None:
        numbers = jnp.ones_like(problem.b)
    else:
        is_valid = slope_in_range(numbers)
        is_sound &= is_valid.all()
        numbers = jnp.where(is_valid, numbers, 1)
        if not old.cone_is_primal.all():  # A is multiplied
            is_sound &= all_finite(A)
            A = jax.tree.map(finite_part, A)
    c = problem.c + nan_unless(is_sound, dtype)
    return replace(problem, c=c, A=A, b=finite_part(problem.b)), numbers


class _Rewriting:
    def __init__(self, problem: Problem, old: Layout, tau: Scalar | None) -> None:
        self.given, numbers = _checked_numbers(problem, old)
        self.old, self.tau = old, tau
        self.new = new = _Rows(old, is_smoothed=tau is not None)
        self.slopes = jnp.where(old.is_x, numbers, 0)
        self.maps = [RowMap(new.of_old, new.count)]
        if (is_summed := old.is_x & ~old.is_primal).any():
            heads = np.where(is_summed, new.heads[old.cone], new.count)
            self.maps.append(RowMap(heads, new.count, self.slopes))
        self.has_variable = old.cone_is_primal | (tau is not None)
        firsts = np.flatnonzero(old.is_x & (old.offset == 0))
        self.units = units_of_variables(self.given)[firsts]
        self.costs = jnp.zeros(len(old.cone_q), problem.c.dtype)
        if tau is not None:  # a mask frees a dual cone's v
            masks = old.sum_in_cones(problem.masked.astype(int), old.is_x)
            self.costs = jnp.where(~old.cone_is_primal & (masks == 0), -tau * self.units, 0)

    def _columns(self) -> Columns:
        old, new = self.old, self.new
        variables = np.cumsum(self.has_variable) - 1
        bounded = np.flatnonzero(old.is_x & old.is_primal)
        own_rows = np.where(old.cone_is_primal, new.heads, new.lasts)[self.has_variable]
        of_x = self.slopes[bounded] * self.units[old.cone[bounded]]
        return Columns(
            jnp.append(of_x, -self.units[self.has_variable]),
            np.append(new.of_old[bounded], own_rows),
            np.append(variables[old.cone[bounded]], variables[self.has_variable]),
            len(own_rows),
        )

    def sharers(self) -> Vector:
        """For each new row of an x, how many of its cone's are not masked."""
        old, counts = self.old, (~self.given.masked).astype(self.given.c.dtype)
        in_cones = old.sum_in_cones(counts, old.is_x)[old.cone]
        return self.maps[0](jnp.where(old.is_x, in_cones, 1))

    def problem(self) -> Problem:
        given, new, columns = self.given, self.new, self._columns()
        P, A = with_columns(given, self.maps, columns)
        c, b = (
            jnp.append(given.c, self.costs[self.has_variable]),
            sum_of(self.maps, given.b),
        )
        if self.tau is not None:
            b += RowMap(new.lasts, new.count)(
                jnp.where(self.old.cone_is_primal, self.tau, 0)
            )
        plain = [each._replace(factors=None) for each in self.maps]
        masked = sum_of(plain, given.masked.astype(int)) > 0
        relaxation = jax.tree.map(lambda a: plain[0](a), given.relaxation)
        cone = new.cone(next(filter(None, given.cone._implementations()), None))
        b, added = jnp.where(masked, jnp.inf, b), given.added + columns.width
        return Problem(P, c, A, b, cone, masked, relaxation, added)

    def lift(self, point: Iterate) -> Iterate:
        """Of each cone's y and s, one has a smoothed norm for a head, and one a sum."""
        old, new, is_primal = self.old, self.new, self.old.cone_is_primal
        y, s = point.y, point.s
        tau = 0 if self.tau is None else self.tau
        normed, summed = jnp.where(old.is_primal, s, y), jnp.where(old.is_primal, y, s)
        norms = jnp.sqrt(old.sum_in_cones(normed**2, old.is_u) + tau**2)
        sums = old.sum_in_cones(self.slopes * summed, old.is_x)
        room, last = self.slopes * norms[old.cone], quotient(sums * tau, norms)
        placed = RowMap(new.of_old, new.count)
        y = placed(y - jnp.where(old.is_primal, 0, room))
        s = placed(s - jnp.where(old.is_primal, room, 0))
        heads, lasts = RowMap(new.heads, new.count), RowMap(new.lasts, new.count)
        y += heads(jnp.where(is_primal, sums, norms))
        s += heads(jnp.where(is_primal, norms, sums))
        if self.tau is not None:
            y += lasts(jnp.where(is_primal, -last, -tau))
            s += lasts(jnp.where(is_primal, tau, last))
        variables = (jnp.where(is_primal, norms, last) / self.units)[self.has_variable]
        return Iterate(jnp.append(point.x, variables), y, s)

    def lower(self, point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        old, new, (x, variables) = self.old, self.new, jnp.split(point.x, [self.given.n])
        y = sum(each.transposed(point.y) for each in self.maps)
        finite = finite_part(point.s)
        room = jnp.where(old.is_primal, self.slopes * finite[new.heads[old.cone]], 0)
        s = finite[new.of_old] + room
        s = jnp.where(jnp.isinf(point.s[new.of_old]), jnp.inf, s)
        objective -= self.costs[self.has_variable] @ variables
        return Iterate(x, jnp.asarray(y), s), objective


def with_plain_cones(
    problem: Problem, layout: Layout, tau: Scalar | None
) -> tuple[Enlarged, Vector]:
    """Also returns how many rows share each one's τ².

    The problem has no scales, and limits only on rows that become linear.
    """
    rewriting = _Rewriting(problem, layout, tau)
    enlarged = Enlarged(rewriting.problem(), rewriting.lift, rewriting.lower)
    return enlarged, rewriting.sharers()
