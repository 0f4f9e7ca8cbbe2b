"""The extended second order cone, and the ordinary one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._algorithms import Operation
from .._arguments import as_count, as_slopes, attach_slopes
from .._dispatch import check_implementation
from .._membership import Tolerance, is_member
from .._projection import project_point
from ._base import Cone, Rows
from ._value import as_written


class PairCone(Cone):
    """A cone of packed vectors `[x, u]`, whose parts have lengths p and q."""

    def __init__(self, p: int, q: int, *, implementation: str | None = None) -> None:
        check_implementation(implementation)
        self.p, self.q = as_count(p, "p", 1), as_count(q, "q", 0)
        self.implementation = implementation

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.p + self.q

    def _arguments(self) -> list[str]:
        return [str(self.p), str(self.q)]

    def __repr__(self) -> str:
        arguments = self._arguments()
        if self.implementation is not None:
            arguments.append(f"implementation={self.implementation!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"


class ExtendedSecondOrder(PairCone):
    r"""$\{[x, u] : x_i \ge a_i \|u\|\}$, with `dim = p + q`.

    Args:
        p: The length of `x`, at least 1.
        q: The length of `u`.
        slopes: The $a_i$, as in `esoc.project`. They are the pytree's one leaf.
        implementation: As in `esoc.project`.

    Examples:
        >>> print(cones.ExtendedSecondOrder(2, 2).project([0.0, 7.0, 3.0, 4.0]))
        [2.5 7.  1.5 2. ]
    """

    _children = ("slopes",)

    def __init__(
        self,
        p: int,
        q: int,
        slopes: ArrayLike | None = None,
        *,
        implementation: str | None = None,
    ) -> None:
        super().__init__(p, q, implementation=implementation)
        array = as_slopes(slopes, np.float64)
        if array is not None and array.shape[-1:] not in ((), (1,), (self.p,)):
            raise ValueError(
                f"slopes has shape {array.shape}, but p = {p}. Pass a scalar or p slopes."
            )
        self.slopes: Any = slopes
        if isinstance(slopes, list | tuple):
            is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(slopes))
            self.slopes = array if is_traced else np.asarray(slopes)

    def _arguments(self) -> list[str]:
        slopes = [] if self.slopes is None else [f"slopes={as_written(self.slopes)}"]
        return super()._arguments() + slopes

    def _project(self, s: Array, dual: bool) -> Array:
        point, slopes = attach_slopes((s,), as_slopes(self.slopes, s.dtype), self.p)
        part: Any = "dual" if dual else "primal"
        operation = Operation("project", part, self.p, self.implementation)
        return getattr(project_point(operation, point, slopes), part)[0]

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        slopes = as_slopes(self.slopes, s.dtype)
        return is_member(dual, s[..., : self.p], s[..., self.p :], slopes, rtol, atol)

    def _rows(self) -> Rows:
        """Slopes absorb a separate factor for each x_i, and one for u."""
        rows = super()._rows()
        return (
            rows._replace(starts_block=np.arange(self.dim) <= self.p)
            if self.p > 1
            else rows
        )

    def _rescaled(self, factors: Array) -> Cone:
        if self.p == 1 or self.q == 0:
            return self
        slopes = factors[: self.p] / factors[self.p]
        if self.slopes is not None:
            slopes *= jnp.asarray(self.slopes, slopes.dtype)
        return ExtendedSecondOrder(
            self.p, self.q, slopes, implementation=self.implementation
        )


class SecondOrder(ExtendedSecondOrder):
    r"""$\{[t, u] : t \ge \|u\|\}$, with `t` counted in `dim`. It is its own dual."""

    def __init__(self, dim: int, *, implementation: str | None = None) -> None:
        super().__init__(1, as_count(dim, "dim", 1) - 1, implementation=implementation)

    def _arguments(self) -> list[str]:
        return [str(self.dim)]

    @property
    def dual(self) -> Cone:
        return self
