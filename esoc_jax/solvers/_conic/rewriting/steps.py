"""Chooses the rewritings that `smoothing` and `penalty` need, and chains them."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ...._base.numerics import nan_unless
from ...._base.shapes import Scalar
from ..._common import select
from ..methods import Request, check
from ..problem import Iterate, Problem
from ..relaxation import Relaxation
from .barriers import layout_of, with_plain_cones
from .enlarged import Enlarged
from .violations import with_priced_variables, with_soft_equations
from .wishes import Penalty, Wishes


def _soft_rows(problem: Problem, penalty: Penalty | None) -> np.ndarray:
    """With a single ρ, the tail of a plain second order cone can stay hard.

    No multiplier there exceeds its head's, so none would reach its limit.
    """
    if penalty is None:
        return np.zeros(problem.m, bool)
    layout = layout_of(problem.cone)
    if layout is None or penalty.values.size > 1:
        return penalty.rows
    is_plain = problem.cone._slope_ranks()[layout.block] < 0
    return penalty.rows & ~(layout.is_u & (layout.p == 1) & is_plain)


def _with_limits(
    problem: Problem, wishes: Wishes, soft: np.ndarray
) -> tuple[Problem, Scalar | None]:
    """With τ. A traced value that is bad becomes a NaN in c, which spoils no gradient."""
    (tau, penalty), is_sound, limits = wishes, jnp.array(True), None
    tiny = float(jnp.finfo(problem.c.dtype).tiny)
    if tau is not None:
        is_sound = (tau >= tiny) & (tau < jnp.inf)
        tau = jnp.where(is_sound, tau, 1)
    if penalty is not None:
        rho = penalty.values
        is_sound &= (rho >= tiny).all()
        limits = jnp.where(soft & (rho >= tiny) & (rho < jnp.inf) & ~problem.masked, rho, 0)
    c = problem.c + nan_unless(is_sound, problem.c.dtype)
    return replace(problem, c=c, relaxation=Relaxation(limits=limits)), tau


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
        s = problem.relaxation.into_cone(problem.cone, point.s)
        return point._replace(s=s), objective

    return Enlarged(problem, lift, lower)


def _steps(problem: Problem, wishes: Wishes, request: Request) -> list[Enlarged]:
    soft, is_curved = _soft_rows(problem, wishes.penalty), ~problem.cone._rows().entrywise
    if request.method == "clarabel":
        check(request, problem)
    problem, tau = _with_limits(problem, wishes, soft)
    adds_variables = (is_curved & (soft | (tau is not None))).any()
    if adds_variables and (problem.has_operator or request.has_factorize):
        raise ValueError(
            "smoothing and penalty add variables for the rows of a curved cone, which an "
            "operator or factorize cannot follow. Pass P and A as dense or sparse matrices."
        )
    if request.method == "clarabel" and tau is None:
        return [with_priced_variables(problem, np.flatnonzero(soft))]

    needs_plain_cones = False
    if adds_variables and (layout := layout_of(problem.cone)):
        is_bounded = layout.is_x & layout.is_primal
        needs_plain_cones = tau is not None or (soft & is_bounded & (layout.p > 1)).any()
        soft = soft & ~(is_bounded & needs_plain_cones)
    steps = []
    if (soft & is_curved).any():
        steps.append(with_soft_equations(problem, np.flatnonzero(soft & is_curved)))
        problem = steps[-1].problem
    if needs_plain_cones and (layout := layout_of(problem.cone)):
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
