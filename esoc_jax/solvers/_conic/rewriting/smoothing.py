"""From the user's τ to the width of each row, which `relaxation.py` then explains."""

from dataclasses import replace

import jax.numpy as jnp
from jax.typing import ArrayLike

from ...._arguments.options import read_options
from ...._base.numerics import nan_unless
from ...._base.shapes import Scalar
from ..problem import Problem
from .plain_cones import layout_of


def as_tau(smoothing: ArrayLike | None, problem: Problem) -> Scalar | None:
    tau = read_options(problem.c.dtype, smoothing=smoothing).get("smoothing")
    if tau is None:
        return None
    if tau.ndim:
        raise ValueError(
            f"smoothing has shape {tau.shape}. Pass one number, and use jax.vmap for more."
        )
    if layout_of(problem.cone) is None:
        raise ValueError(
            "smoothing was given, but the cone is or holds a monotone cone or one of your "
            "own, whose barrier the solver does not know. Leave it out, or write the "
            "constraint with Zero, Nonnegative, SecondOrder and ExtendedSecondOrder."
        )
    return tau.astype(problem.c.dtype)


def with_sound_tau(problem: Problem, tau: Scalar) -> tuple[Problem, Scalar]:
    """A traced τ that is bad becomes a NaN in c, which spoils no gradient."""
    is_sound = (tau >= float(jnp.finfo(tau.dtype).tiny)) & (tau < jnp.inf)
    c = problem.c + nan_unless(is_sound, tau.dtype)
    return replace(problem, c=c), jnp.where(is_sound, tau, 1)


def with_smoothed_rows(problem: Problem, tau: Scalar, sharers: ArrayLike = 1) -> Problem:
    """Its inequalities get the barrier. So many of them share each τ²."""
    rows = problem.cone._rows()
    is_smoothed = rows.entrywise & (rows.rigidity == 0) & ~problem.masked
    widths = jnp.where(is_smoothed, tau / jnp.sqrt(jnp.maximum(sharers, 1.0)), 0)
    return replace(problem, relaxation=problem.relaxation._replace(smoothing=widths))
