"""The table of methods. One is chosen, and called, when the program is lowered."""

import itertools
from collections.abc import Iterable
from typing import Any

from jax import Array

from ...._base.shapes import Bool
from ...._dispatch import resolve
from ..._staging import Target, staged
from ..conditions import Conditions
from ..equilibration import Scaling
from ..factorization import Inversion
from ..matrices import Vector
from ..problem import Iterate, Problem
from .interior_point import InteriorPoint
from .method import Method, Options, Request, Result
from .native import Clarabel, InKernel
from .newton import Newton
from .splitting import Splitting

# In order of merit. The last takes every problem.
METHODS: tuple[Method, ...] = (
    InKernel(),
    Clarabel(),
    InteriorPoint(),
    Newton(),
    Splitting(),
)
NAMES = tuple(dict.fromkeys(method.name for method in METHODS))


def as_request(
    method: object, problem: Problem, *, has_factorize: bool, is_smoothed: bool = False
) -> Request:
    """It raises what can be known before the platform is."""
    if method is not None and not (isinstance(method, str) and method in NAMES):
        raise ValueError(
            f"method={method!r} is unknown. Choose one of {NAMES}, or leave it unset."
        )
    named = [each for each in METHODS if each.name == method]
    implementations = {resolve(None), *problem.cone._implementations()}
    request = Request(
        method,
        has_factorize,
        is_smoothed,
        bars_kernel=bool(implementations - {None, "native"}),
        takes_relaxed_rows=all(each.takes_relaxed_rows for each in named),
    )
    if named:
        _first_able(named, Target("cpu"), request, problem)
    return request


def _first_able(
    methods: Iterable[Method], target: Target, request: Request, problem: Problem
) -> Method:
    obstacles = []
    for method in methods:
        obstacles.append(method.obstacle(request, target, problem))
        if not obstacles[-1]:
            return method
    raise ValueError(
        f"method={request.method!r} {obstacles[-1]}. Pass method=None to choose one that "
        "suits the problem."
    )


def choose(target: Target, request: Request, problem: Problem, *_: object) -> Method:
    """A name insists, so then a method that is not suited may still have its turn."""
    named = [each for each in METHODS if each.name == request.method]
    suited = (each for each in named or METHODS if each.is_suited(request, target, problem))
    return _first_able(itertools.chain(suited, named), target, request, problem)


def solve(
    request: Request, problem: Problem, start: Iterate | None, options: Options
) -> Result:
    return staged(
        _solve,
        *(request, problem, start, options),
        like=Result.types(problem),
        entries=problem.n * (problem.n + problem.m),
        choose=choose,
    )


def polished(
    request: Request,
    problem: Problem,
    scaling: Scaling,
    root: Vector,
    solved: Bool[Array, ""],
) -> Vector:
    return staged(
        _polished,
        *(request, problem, scaling, root, solved),
        like=root,
        entries=root.size**2,
        choose=choose,
    )


def invert(
    request: Request,
    problem: Problem,
    scaling: Scaling,
    root: Vector,
    rhs: Vector,
    *,
    transpose: bool,
) -> Vector:
    return staged(
        _invert,
        *(request, problem, scaling, Inversion(transpose, rhs.dtype), root),
        rhs=rhs,
        like=rhs,
        entries=root.size**2,
        choose=choose,
    )


# `staged` knows a function by its identity, so these are not closures.


def _solve(method: Method, target: Target, _: Request, *rest: Any) -> Result:
    return method.solve(target, *rest)


def _polished(
    method: Method,
    target: Target,
    _: Request,
    problem: Problem,
    scaling: Scaling,
    *rest: Any,
) -> Vector:
    return method.polished(target, Conditions(problem, scaling), *rest)


def _invert(
    method: Method,
    target: Target,
    _: Request,
    problem: Problem,
    scaling: Scaling,
    *rest: Any,
) -> Vector:
    return method.invert(target, Conditions(problem, scaling), *rest)
