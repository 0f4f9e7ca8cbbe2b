"""A step into the monotone cone, whose entries must stay in order once they are rounded.

Each entry can reach only its own lattice. Rounding one up would oblige all before it to
rise, and these rises add up. So entries are rounded down, to grids that the lattices share.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from .._algorithms.exact.membership import default_tolerances
from .._base.numerics import norm, widen
from .._base.shapes import Packed, Pair, PerZ
from ..cones import MonotoneExtendedSecondOrder
from ._lattice import Lattice


def ordered_step(
    cone: MonotoneExtendedSecondOrder, lattice: Lattice, target: Packed
) -> Packed:
    target = lattice.as_stored(target)
    (x, u), origins = (jnp.split(a, [cone.p], axis=-1) for a in (target, lattice.origin))
    of_x, of_u = (replace(lattice, origin=origin) for origin in origins)

    def with_u(x_step: PerZ) -> Packed:
        """If the last x has come down, u must shrink with it."""
        last, length = widen(of_x.reached_by(x_step)[..., -1:]), norm(widen(u))[..., None]
        shrinks = (last < widen(x[..., -1:])) & (last < length)
        ratio = jnp.where(shrinks, last, 1) / jnp.where(shrinks, length, 1)
        return jnp.concatenate([x_step, of_u.directed_step(widen(u) * ratio, False)], -1)

    quick = with_u(of_x.directed_step(_on_shared_grids(of_x, x), False))
    holds = cone._contains(lattice.reached_by(quick), False, None, None)
    keeps = (holds | jnp.isnan(target).any(axis=-1))[..., None]
    # Under vmap a `cond` would always run both branches. This loop runs at most once.
    return lax.while_loop(
        lambda state: state[0],
        lambda state: (~state[0], jnp.where(keeps, quick, with_u(_one_by_one(of_x, x)))),
        (~keeps.all(), quick),
    )[1]


def _floor(value: Array, grid: Array) -> Array:
    """The multiple of `grid`, a power of two or zero, that is next below."""
    has_finer_digits = value < grid / float(jnp.finfo(value.dtype).eps)
    grid = jnp.where(has_finer_digits, grid, 1)
    return jnp.where(has_finer_digits, jnp.floor(value / grid) * grid, value)


def _on_shared_grids(lattice: Lattice, x: PerZ) -> PerZ:
    """Lowers each entry to its grid, and to the entry before it.

    The grids are powers of two, so a coarser one lies on every finer one, and no entry
    falls by more than the coarsest. An entry that starts at 0 or above reaches its grid.
    """

    def join(before: Pair, after: Pair) -> Pair:
        lowest = jnp.minimum(_floor(before[1], after[0]), after[1])
        return jnp.maximum(before[0], after[0]), lowest

    grid = lattice.grid_near(x)
    start = grid, _floor(x.astype(grid.dtype), grid)
    return lax.associative_scan(join, start, axis=x.ndim - 1)[1]


def _one_by_one(lattice: Lattice, x: PerZ) -> PerZ:
    """For entries that start below zero, whose lattices lie between the grids.

    Each takes the most that `contains` allows after the one before, up to its target.
    """
    rtol, _ = default_tolerances(x.dtype, 0)
    eps_stored, eps_working = (float(jnp.finfo(a.dtype).eps) for a in (x, widen(x)))
    rise = 1 + rtol - eps_stored / 2 - 2 * eps_working  # less the roundings on the way

    def advance(before: Array, entry: Pair) -> Pair:
        own = replace(lattice, origin=entry[0])
        step = own.directed_step(jnp.minimum(widen(entry[1]), rise * before), False)
        return widen(own.reached_by(step)), step

    entries = jnp.moveaxis(lattice.origin, -1, 0), jnp.moveaxis(x, -1, 0)
    return jnp.moveaxis(lax.scan(advance, widen(x[..., 0]), entries)[1], 0, -1)
