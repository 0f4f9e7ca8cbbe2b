"""What every cone can do, given its dimension and its projection."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._alignment import whole_rows
from .._arguments import as_real_array, floating_dtype
from .._membership import Tolerance, check_tolerances, tolerances
from .._numerics import norm, widen
from ._value import Value


class Rows(NamedTuple):
    """What a solver may assume of each entry of a cone's vectors."""

    starts_factor: np.ndarray  # of a product
    starts_block: np.ndarray  # a block's entries can only be rescaled together
    rigidity: np.ndarray  # 1 where the entry is always zero, -1 where it is free, else 0


class Cone(Value):
    """A closed convex cone. To add one, subclass this and write `dim` and `project`.

    Your `project` is handed one vector at a time, under `vmap`. Attributes that hold
    arrays are the pytree's leaves; the others must be hashable.

    Examples:
        >>> class Ray(cones.Cone):
        ...     dim = 2
        ...
        ...     def project(self, s):
        ...         return jnp.full(2, jnp.maximum(s.mean(), 0))
        >>> print(Ray().dual.project([-3.0, 1.0]))
        [-2.  2.]
    """

    dim: int
    """The length of the cone's vectors."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "project" in vars(cls):
            cls.project = _over_leading_axes(cls.project)  # type: ignore[method-assign]

    @property
    def dual(self) -> "Cone":
        """The vectors whose inner product with every member is nonnegative."""
        return Dual(self)

    def project(self, s: ArrayLike) -> Array:
        """The nearest member to each vector of `s`, which has shape `(..., dim)`."""
        return _project(self, self._as_vectors(s))

    def distance(self, s: ArrayLike) -> Array:
        """The Euclidean distance of each vector to the cone."""
        return _distance(self, self._as_vectors(s))

    def contains(
        self,
        s: ArrayLike,
        *,
        rtol: ArrayLike | None = None,
        atol: ArrayLike | None = None,
    ) -> Array:
        """Whether each vector is a member, with tolerances as in `esoc.contains`.

        A cone of your own tests `distance(s) <= rtol * norm(s) + atol`, and by default
        `rtol` is the square root of eps.
        """
        check_tolerances(rtol, atol)
        return _contains(self, self._as_vectors(s), rtol, atol)

    def _as_vectors(self, s: ArrayLike) -> Array:
        s = as_real_array(s, "s")
        if s.shape[-1:] != (self.dim,):
            raise ValueError(
                f"s has shape {s.shape}, but this {type(self).__name__} has dim "
                f"{self.dim}. The last axis holds one vector: pass (..., {self.dim})."
            )
        dtype = floating_dtype(s)
        return whole_rows(s if s.dtype == dtype else s.astype(dtype))

    # The library's cones override the methods below.

    def _project(self, s: Array, dual: bool) -> Array:
        if type(self).project is Cone.project:
            raise NotImplementedError(
                f"{type(self).__name__} must define project(self, s)."
            )
        return s + self.project(-s) if dual else self.project(s)

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        if rtol is None:
            rtol = float(jnp.finfo(s.dtype).eps) ** 0.5
        rtol, atol = tolerances(s.dtype, self.dim, rtol, atol)
        s = widen(s)
        return norm(self._project(-s, not dual)) <= rtol * norm(s) + atol

    def _rows(self) -> Rows:
        first = np.arange(self.dim) == 0
        return Rows(first, first, np.zeros(self.dim, int))

    def _rescaled(self, factors: Array) -> "Cone":
        """The cone of all `factors * s`, for positive factors constant on each block."""
        return self


class Dual(Cone):
    _children = ("_cone",)

    def __init__(self, cone: Cone) -> None:
        self._cone = cone

    def __repr__(self) -> str:
        return f"{self._cone!r}.dual"

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._cone.dim

    @property
    def dual(self) -> Cone:
        return self._cone

    def _project(self, s: Array, dual: bool) -> Array:
        return self._cone._project(s, not dual)

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        return self._cone._contains(s, not dual, rtol, atol)

    def _rows(self) -> Rows:
        rows = self._cone._rows()
        return rows._replace(rigidity=-rows.rigidity)

    def _rescaled(self, factors: Array) -> Cone:
        return self._cone._rescaled(1 / factors).dual


def check_cone(cone: Any, name: str) -> None:
    if not isinstance(cone, Cone):
        raise TypeError(
            f"{name} is a {type(cone).__name__}, not a cone. Pass one from esoc_jax.cones, "
            "and join several with Product(*cones)."
        )
    if not hasattr(cone, "dim"):
        raise TypeError(f"{name} has no dim. Give {type(cone).__name__} that attribute.")


def _over_leading_axes(project: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(project)
    def batched(self: Cone, s: ArrayLike) -> Array:
        one = functools.partial(project, self)
        return jnp.vectorize(one, signature="(n)->(n)")(self._as_vectors(s))

    return batched


@jax.jit
def _project(cone: Cone, s: Array) -> Array:
    return cone._project(s, False)


@jax.jit
def _distance(cone: Cone, s: Array) -> Array:
    return norm(cone._project(-widen(s), True)).astype(s.dtype)


@jax.jit
def _contains(cone: Cone, s: Array, rtol: Tolerance, atol: Tolerance) -> Array:
    return cone._contains(s, False, rtol, atol)
