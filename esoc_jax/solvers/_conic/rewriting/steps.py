"""Chooses the rewritings that a problem needs, and chains them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...._base.shapes import Scalar
from ..._common import select
from ..methods import Request
from ..problem import Iterate, Problem
from .enlarged import Enlarged
from .penalty import (
    Penalty,
    as_penalty,
    soft_rows,
    with_limits,
    with_priced_variables,
    with_soft_equations,
    with_violations_in_slacks,
)
from .plain_cones import layout_of, with_plain_cones
from .scales import without_scales
from .smoothing import as_tau, with_smoothed_rows, with_sound_tau


class Wishes(NamedTuple):
    smoothing: Scalar | None
    penalty: Penalty | None


def as_wishes(
    smoothing: ArrayLike | None, penalty: ArrayLike | None, problem: Problem
) -> Wishes:
    tau, rho = as_tau(smoothing, problem), None
    if penalty is not None:
        given = as_penalty(penalty, problem.m, problem.c.dtype)
        rows = given.rows & (problem.cone._rows().rigidity >= 0)
        rho = Penalty(given.values, rows.tobytes()) if rows.any() else None
    return Wishes(tau, rho)


def _steps(
    problem: Problem, wishes: Wishes, request: Request
) -> tuple[Problem, list[Enlarged]]:
    (tau, penalty), steps, sharers = wishes, [], jnp.ones((), problem.c.dtype)
    soft, is_curved = soft_rows(problem, penalty), ~problem.cone._rows().entrywise
    adds_variables = (is_curved & (soft | (tau is not None))).any()
    has_entries = not (problem.has_operator or request.has_factorize)
    if adds_variables and not has_entries:
        raise ValueError(
            "smoothing and penalty add variables for the rows of a curved cone, which an "
            "operator or factorize cannot follow. Pass P and A as dense or sparse matrices."
        )

    def after(step: Enlarged) -> Problem:
        steps.append(step)
        return step.problem

    if tau is not None:
        problem, tau = with_sound_tau(problem, tau)
    if penalty is not None:
        problem = with_limits(problem, penalty.values, soft)
    needs_plain_cones = False
    if penalty is not None and not request.takes_relaxed_rows:
        problem = after(with_priced_variables(problem, np.flatnonzero(soft)))
    elif adds_variables:
        if layout := layout_of(problem.cone):
            is_bounded = layout.is_x & layout.is_primal
            needs_plain_cones = (
                tau is not None or (soft & is_bounded & (layout.p > 1)).any()
            )
            soft = soft & ~(is_bounded & needs_plain_cones)
        if (rows := np.flatnonzero(soft & is_curved)).size:
            problem = after(with_soft_equations(problem, rows))
    if has_entries and problem.cone._has_scales() and problem.cone._blocks() is not None:
        problem = after(without_scales(problem))
    if needs_plain_cones and (layout := layout_of(problem.cone)):
        step, sharers = with_plain_cones(problem, layout, tau)
        problem = after(step)
    if tau is not None:
        problem = with_smoothed_rows(problem, tau, sharers)
    if problem.relaxation.limits is not None:
        after(with_violations_in_slacks(problem))
    return problem, steps


def rewritten(problem: Problem, wishes: Wishes, request: Request) -> Enlarged | None:
    """None if the problem can stay as it is."""
    given, (problem, steps) = problem, _steps(problem, wishes, request)
    if problem is given:
        return None

    def lift(start: Iterate) -> Iterate:
        point = start
        for step in steps:
            point = step.lift(point)
        is_given = jnp.concatenate(start).any()
        return select(is_given, point, Iterate.zeros(problem))

    def lower(point: Iterate, objective: Scalar) -> tuple[Iterate, Scalar]:
        for step in reversed(steps):
            point, objective = step.lower(point, objective)
        return point, objective

    return Enlarged(problem, lift, lower)
