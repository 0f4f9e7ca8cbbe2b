"""The table of methods. One is chosen, and called, when the program is lowered."""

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
from .method import Method, Options, Request, Result
from .native import Clarabel, InteriorPoint
from .newton import Newton
from .splitting import Splitting

# In order of merit. The last takes every problem.
METHODS: tuple[Method, ...] = (
    InteriorPoint(),
    Clarabel(),
    Newton(),
    Splitting(),
)
NAMES = tuple(method.name for method in METHODS)


def as_request(method: object, problem: Problem, *, has_factorize: bool) -> Request:
    if method is not None and not (isinstance(method, str) and method in NAMES):
        raise ValueError(
            f"method={method!r} is unknown. Choose one of {NAMES}, or leave it unset."
        )
    named = {resolve(None), *problem.cone._implementations()} - {None, "native"}
    return Request(method, has_factorize=has_factorize, bars_kernel=bool(named))


def check(request: Request, problem: Problem) -> None:
    """Raises what can be known before the platform is."""
    if request.method is not None:
        choose(Target("cpu"), request, problem)


def choose(target: Target, request: Request, problem: Problem) -> Method:
    obstacle = None
    for method in METHODS:
        if request.method == method.name or (
            request.method is None and method.is_suited(request, target, problem)
        ):
            obstacle = method.obstacle(request, target, problem)
            if not obstacle:
                return method
    raise ValueError(
        f"method={request.method!r} {obstacle}. Pass method=None to choose one that suits "
        "the problem."
    )


def solve(
    request: Request, problem: Problem, start: Iterate | None, options: Options
) -> Result:
    return staged(
        _solve,
        *(request, problem, start, options),
        like=Result.types(problem),
        entries=problem.n * (problem.n + problem.m),
        is_kernel=_is_kernel,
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
        is_kernel=_is_kernel,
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
        is_kernel=_is_kernel,
    )


# `staged` knows a function by its identity, so these are not closures.


def _is_kernel(target: Target, request: Request, problem: Problem, *_: object) -> bool:
    return choose(target, request, problem).is_kernel


def _solve(target: Target, request: Request, problem: Problem, *rest: Any) -> Result:
    return choose(target, request, problem).solve(target, problem, *rest)


def _polished(
    target: Target, request: Request, problem: Problem, scaling: Scaling, *rest: Any
) -> Vector:
    method = choose(target, request, problem)
    return method.polished(target, Conditions(problem, scaling), *rest)


def _invert(
    target: Target, request: Request, problem: Problem, scaling: Scaling, *rest: Any
) -> Vector:
    method = choose(target, request, problem)
    return method.invert(target, Conditions(problem, scaling), *rest)
