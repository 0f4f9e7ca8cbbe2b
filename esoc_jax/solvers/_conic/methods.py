"""Which method solves a problem. The choice is made when the program is lowered."""

import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backends import native
from ..._dispatch import resolve
from ...cones._blocks import BlockKind
from .._staging import Target
from .problem import Problem

INTERIOR_POINT, CLARABEL, NEWTON, SPLITTING = NAMES = (
    "interior_point",
    "clarabel",
    "newton",
    "splitting",
)


class Limit(NamedTuple):
    """Of a method that works on dense matrices."""

    columns: int
    entries: int  # of P and A together

    def excess(self, n: int, m: int) -> str | None:
        if n <= self.columns and n * (n + m) <= self.entries:
            return None
        return (
            f"takes up to {self.columns:,} variables and {self.entries:,} entries of "
            f"P and A as dense matrices, and this problem has {n:,} and {n * (n + m):,}"
        )


_INTERIOR_POINT_LIMIT, _INTERIOR_POINT_ROWS = Limit(2048, 2**24), 2**20  # 1 GB a thread
SMALL = Limit(1000, 3_000_000)  # a sparse problem that is made dense unasked
_NEWTON_LIMIT = Limit(16_384, 2**29)  # a sparse problem that is made dense on request
# Up to this n² (n + m), dense arithmetic takes less time than a call of Clarabel.
_QUICKLY_DENSE = 4_000_000
# Each extended cone adds a variable. Clarabel is faster once they far outnumber the user's.
_ADDED_PER_VARIABLE, _ADDED_ANYWAY = 2, 128


class Request(NamedTuple):
    """What the user asked for, and what of the problem has a say in the method."""

    method: str | None
    has_factorize: bool
    bars_kernel: bool  # an implementation other than "native" was named

    @classmethod
    def of(cls, method: object, problem: Problem, has_factorize: bool) -> "Request":
        """Raises what can be known before the platform is."""
        if method is not None and not (isinstance(method, str) and method in NAMES):
            raise ValueError(
                f"method={method!r} is unknown. Choose one of {NAMES}, or leave it unset."
            )
        named = {resolve(None), *problem.cone._implementations()} - {None, "native"}
        request = cls(method, has_factorize, bool(named))
        if method is not None:
            request.choose(Target("cpu"), problem)
        return request

    def choose(self, target: Target, problem: Problem) -> str:
        if self.method is None:
            names = _in_order_of_merit(self, target, problem)
            return next(name for name in names if not self._obstacle(name, target, problem))
        if obstacle := self._obstacle(self.method, target, problem):
            raise ValueError(
                f"method={self.method!r} {obstacle}. Pass method=None to choose one that "
                "suits the problem."
            )
        return self.method

    def settled(self, target: Target, problem: Problem) -> "Request":
        """The same request, with the chosen method named."""
        return self._replace(method=self.choose(target, problem))

    def has_second_try(self, target: Target, problem: Problem) -> bool:
        """Whether the native method takes over where Clarabel decides nothing."""
        return (
            self.method is None
            and self.choose(target, problem) == CLARABEL
            and not SMALL.excess(problem.n + _added_variables(problem), problem.m)
            and INTERIOR_POINT in _in_order_of_merit(self, target, problem)
        )

    def prepared(self, problem: Problem) -> Problem:
        """For the chosen method, if that is not the native one."""
        problem = problem.with_finite_bounds()
        return problem.densified() if self.method == NEWTON else problem

    def _obstacle(self, name: str, target: Target, problem: Problem) -> str | None:
        if name == SPLITTING:
            return None
        if self.has_factorize:
            return "does not use factorize"
        if problem.has_operator:
            return "needs the entries of P and A, which an operator hides"
        return _OBSTACLES[name](target, problem)


def _added_variables(problem: Problem) -> int:
    blocks = problem.cone._blocks()
    if blocks is None:
        return 0
    return int(np.sum((blocks[:, 0] == BlockKind.EXTENDED) & (blocks[:, 1] > 1)))


def _against_the_host(target: Target, problem: Problem) -> str | None:
    if not target.is_host:
        return "runs only on a CPU"
    if problem.cone._blocks() is None:
        return "takes only the library's cones, with their own projections and no scales"
    return None


def _against_interior_point(target: Target, problem: Problem) -> str | None:
    added = _added_variables(problem)
    excess = _INTERIOR_POINT_LIMIT.excess(problem.n + added, problem.m + added)
    if problem.m > _INTERIOR_POINT_ROWS:
        excess = f"takes up to {_INTERIOR_POINT_ROWS:,} rows, and A has {problem.m:,}"
    missing = native.obstacle()
    return (
        _against_the_host(target, problem)
        or excess
        or (missing and f"cannot run: {missing}")
    )


def _against_clarabel(target: Target, problem: Problem) -> str | None:
    if not all(map(importlib.util.find_spec, ("clarabel", "qdldl"))):
        return 'needs two more packages: in the sources, run `pip install ".[solvers]"`'
    if target.is_exporting:
        return "calls back into Python, which an exported program cannot"
    if target.has_mixed_mesh:
        return (
            "calls back into Python, which JAX refuses on a mesh that is partly automatic"
        )
    return _against_the_host(target, problem)


def _against_newton(_: Target, problem: Problem) -> str | None:
    return None if problem.is_dense else _NEWTON_LIMIT.excess(problem.n, problem.m)


_OBSTACLES: dict[str, Callable[[Target, Problem], str | None]] = {
    INTERIOR_POINT: _against_interior_point,
    CLARABEL: _against_clarabel,
    NEWTON: _against_newton,
}


def _in_order_of_merit(request: Request, target: Target, problem: Problem) -> list[str]:
    n, m, added = problem.n, problem.m, _added_variables(problem)
    suits_clarabel = added > _ADDED_PER_VARIABLE * n + _ADDED_ANYWAY or (
        not problem.is_dense and n * n * (n + m) > _QUICKLY_DENSE
    )
    # An exported program may run where this library is not installed.
    may_call_kernel = target.is_host and not target.is_exporting and not request.bars_kernel
    merits = {
        CLARABEL: suits_clarabel,
        INTERIOR_POINT: may_call_kernel and native.is_ready_or_warn(),
        NEWTON: problem.is_dense or not SMALL.excess(n, m),
        SPLITTING: True,
    }
    return [name for name, has_merit in merits.items() if has_merit]
