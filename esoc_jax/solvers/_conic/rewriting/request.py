"""Checks `smoothing` and `penalty`, and chooses the rewritings that they need."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...._arguments.checks import as_real_array, as_smoothing, host_values, is_traced
from ...._base.numerics import nan_unless
from ...._base.shapes import Scalar
from ....cones._blocks import MONOTONE_KINDS
from ..._common import select
from ..matrices import Vector
from ..methods import Request
from ..problem import Iterate, Problem
from ..relaxation import Relaxation
from .barriers import Layout, with_plain_cones
from .enlarged import Enlarged
from .violations import with_priced_variables, with_soft_equations


class Wishes(NamedTuple):
    smoothing: Scalar | None
    penalty: Scalar | Vector | None
    may_be_soft: bytes  # a bool for each row, in a form that jit takes as static


def _layout(problem: Problem) -> Layout | None:
    """None if the cone has a factor whose barrier is unknown."""
    blocks = problem.cone._blocks(with_scales=True)
    is_known = blocks is not None and not np.isin(blocks[:, 0], MONOTONE_KINDS).any()
    return Layout(blocks) if blocks is not None and is_known else None


def _as_tau(smoothing: ArrayLike | None, problem: Problem) -> Scalar | None:
    tau = as_smoothing(smoothing, problem.c.dtype)
    if tau is None:
        return None
    if tau.ndim:
        raise ValueError(
            f"smoothing has shape {tau.shape}. Pass one number, and use jax.vmap for more."
        )
    if _layout(problem) is None:
        raise ValueError(
            "smoothing was given, but the cone is or holds a monotone cone or one of your "
            "own, whose barrier the solver does not know. Leave it out, or write the "
            "constraint with Zero, Nonnegative, SecondOrder and ExtendedSecondOrder."
        )
    return tau.astype(problem.c.dtype)


def as_wishes(
    smoothing: ArrayLike | None, penalty: ArrayLike | None, problem: Problem
) -> Wishes | None:
    tau, rho, may_be_soft = _as_tau(smoothing, problem), None, np.zeros(problem.m, bool)
    if penalty is not None:
        with np.errstate(over="ignore"):
            rho = as_real_array(penalty, "penalty").astype(problem.c.dtype)
        if rho.shape not in ((), (1,), (problem.m,)):
            raise ValueError(
                f"penalty has shape {rho.shape}, but b has {problem.m} entries. Pass one "
                "number, or one for each."
            )
        values = np.ones(1) if is_traced(penalty) else host_values(penalty)
        info = np.finfo(rho.dtype)
        if (bad := values[~(values >= float(info.tiny))]).size:
            raise ValueError(
                f"penalty holds {bad[0]:g}, but it must be positive in {rho.dtype}. To "
                "keep a row hard, give it inf. To drop an inequality, set its b to +inf."
            )
        may_be_soft = (values <= float(info.max)) & (problem.cone._rows().rigidity >= 0)
    if tau is None and not may_be_soft.any():
        return None
    return Wishes(tau, rho if may_be_soft.any() else None, may_be_soft.tobytes())


def _with_limits(problem: Problem, wishes: Wishes) -> tuple[Problem, Scalar | None]:
    """With τ. A traced value that is bad becomes a NaN in c, which spoils no gradient."""
    (tau, rho, _), is_sound, limits = wishes, jnp.array(True), None
    tiny = float(jnp.finfo(problem.c.dtype).tiny)
    if tau is not None:
        is_sound = (tau >= tiny) & (tau < jnp.inf)
        tau = jnp.where(is_sound, tau, 1)
    if rho is not None:
        is_sound &= (rho >= tiny).all()
        is_soft = np.frombuffer(wishes.may_be_soft, bool) & (rho >= tiny) & (rho < jnp.inf)
        limits = jnp.where(is_soft & ~problem.masked, rho, 0)
    c = problem.c + nan_unless(is_sound, problem.c.dtype)
    return replace(problem, c=c, relaxation=Relaxation(limits=limits)), tau


def _bounded_by_heads(problem: Problem, layout: Layout) -> np.ndarray:
    """The tails of plain second order cones. No multiplier there exceeds its head's."""
    blocks = problem.cone._blocks(with_scales=True)
    assert blocks is not None
    is_plain = np.repeat(problem.cone._slope_ranks() < 0, blocks[:, 1:].sum(axis=1))
    return layout.is_u & (layout.p == 1) & is_plain


def _relaxed_rows(problem: Problem, tau: Scalar | None) -> Enlarged:
    """The last step. Methods keep a soft row's violation in its slack."""
    if tau is not None:
        is_smoothed = (problem.cone._rows().rigidity == 0) & ~problem.masked
        smoothing = jnp.where(is_smoothed, tau, 0)
        problem = replace(
            problem, relaxation=problem.relaxation._replace(smoothing=smoothing)
        )

    def lift(point: Iterate) -> Iterate:
        if problem.relaxation.limits is None:
            return point
        s = problem.relaxation.into_cone(problem.cone, point.s)
        return point._replace(s=s - problem.violations(point._replace(s=s)))

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        return point._replace(
            s=problem.relaxation.into_cone(problem.cone, point.s)
        ), objective

    return Enlarged(problem, lift, lower)


def _steps(problem: Problem, wishes: Wishes, request: Request) -> list[Enlarged]:
    problem, tau = _with_limits(problem, wishes)
    soft, layout = np.frombuffer(wishes.may_be_soft, bool), _layout(problem)
    is_curved, needs_plain_cones = ~problem.cone._rows().entrywise, False
    if layout is not None and wishes.penalty is not None and wishes.penalty.size == 1:
        soft = soft & ~_bounded_by_heads(problem, layout)
        limits = jnp.where(soft, jnp.asarray(problem.relaxation.limits), 0)
        problem = replace(problem, relaxation=Relaxation(limits=limits))
    if (problem.has_operator or request.has_factorize) and (
        is_curved & (soft | (tau is not None))
    ).any():
        raise ValueError(
            "smoothing and penalty add variables for the rows of a curved cone, which an "
            "operator or factorize cannot follow. Pass P and A as dense or sparse matrices."
        )
    if request.method == "clarabel" and tau is None:
        return [with_priced_variables(problem, np.flatnonzero(soft))]
    if layout is not None and is_curved.any():
        is_bounded = layout.is_x & layout.is_primal
        needs_plain_cones = tau is not None or (soft & is_bounded & (layout.p > 1)).any()
        soft = soft & ~(is_bounded & needs_plain_cones)

    steps = []
    if (soft & is_curved).any():
        steps.append(with_soft_equations(problem, np.flatnonzero(soft & is_curved)))
        problem = steps[-1].problem
    if needs_plain_cones and (layout := _layout(problem)):
        steps.append(with_plain_cones(problem, layout, tau))
        problem, tau = steps[-1].problem, None
    return [*steps, _relaxed_rows(problem, tau)]


def rewritten(problem: Problem, wishes: Wishes, request: Request) -> Enlarged:
    steps = _steps(problem, wishes, request)

    def lift(start: Iterate) -> Iterate:
        point = start
        for step in steps:
            point = step.lift(point)
        is_given = jnp.concatenate(start).any()
        return select(is_given, point, Iterate.zeros(steps[-1].problem))

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        for step in reversed(steps):
            point, objective = step.lower(point, objective)
        return point, objective

    return Enlarged(steps[-1].problem, lift, lower)
