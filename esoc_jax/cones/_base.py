"""What every cone can do, given its dimension and its projection."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._algorithms.products.table import FactorTable
from .._arguments import Operands, attach
from .._arguments.alignment import align, whole_rows
from .._arguments.arrays import as_real_array, floating_dtype, is_traced
from .._arguments.axes import from_last, from_the_end, to_last
from .._arguments.options import read_options
from .._base.numerics import norm, widen, working_dtype
from .._base.shapes import Bool, Float, Packed
from .._dispatch import resolve
from .._functions.factors import project_factors
from .._functions.membership import Tolerance, as_tolerance, tolerances
from ._blocks import MONOTONE_KINDS, Blocks, dual_blocks
from ._constant import Constant, folded
from ._overrides import as_seen_here, is_from_library, not_offered, over_leading_axes
from ._stretch import check_stretch
from ._value import Value

# What the library's cones know of themselves, and a new `project` makes untrue.
_DERIVED = (
    "dual",
    "_along",
    "_project",
    "_project_with",
    "_distance_of",
    "_contains",
    "_rows",
    "_rescaled",
    "_without_equations",
    "_without_scales",
    "_has_scales",
    "_blocks",
    "_slope_ranks",
)


class Rows(NamedTuple):
    """What a solver may assume of each entry of a cone's vectors."""

    starts_factor: np.ndarray  # of a product
    starts_block: np.ndarray  # a block's entries can only be rescaled together
    entrywise: np.ndarray  # the cone acts on this entry alone
    rigidity: np.ndarray  # 1 where the entry is always zero, -1 where it is free, else 0


class Cone(Value):
    """A closed convex cone. To add one, subclass this and write `dim` and `project`.

    Your `project` is handed one vector at a time, under `vmap`. Attributes that hold
    arrays are the pytree's leaves; the others must be hashable. You may also subclass a
    cone of the library: if you override `project`, the dual, the distance and membership
    follow your method.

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

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.project is Cone.project:
            return
        if not hasattr(cls.project, "takes_batches"):
            cls.project = over_leading_axes(cls.project)  # type: ignore[method-assign]
        for name in _DERIVED:
            if is_from_library(next(base for base in cls.__mro__ if name in vars(base))):
                setattr(cls, name, vars(Cone)[name])

    @property
    def dual(self) -> "Cone":
        """The vectors whose inner product with every member is nonnegative."""
        cone = as_seen_here(self)
        return Dual(self) if cone is self else cone.dual

    def project(
        self,
        s: ArrayLike,
        *,
        axis: int = -1,
        weights: ArrayLike | None = None,
        smoothing: ArrayLike | None = None,
    ) -> Packed:
        """The nearest member to each vector of `dim` entries along `axis` of `s`.

        With positive `weights`, which broadcast against `s`, it is the nearest in the norm
        `sum(weights * difference**2)`. With `smoothing`, a number or one for each vector,
        it is the smoothed projection, as in `esoc.project`. The monotone cone has neither.
        A cone of your own has those that its `project` takes as arguments.
        """
        s, axis = self._checked(s, axis)
        if weights is None and smoothing is None:
            return _project(as_seen_here(self), s, axis)
        options = read_options(s.dtype, weights=weights, smoothing=smoothing)
        if weights is not None and not is_traced(weights):
            check_stretch(self, weights, axis, s.dtype, is_smoothed=smoothing is not None)
        return _project_with(as_seen_here(self), s, options, axis)

    def distance(self, s: ArrayLike, *, axis: int = -1) -> Float[Array, "*batch"]:
        """The Euclidean distance of each vector to the cone."""
        return _distance(as_seen_here(self), *self._checked(s, axis))

    def contains(
        self,
        s: ArrayLike,
        *,
        axis: int = -1,
        rtol: ArrayLike | None = None,
        atol: ArrayLike | None = None,
    ) -> Bool[Array, "*batch"]:
        """Whether each vector is a member, with tolerances as in `esoc.contains`.

        A cone of your own tests `distance(s) <= rtol * norm(s) + atol`, and by default
        `rtol` is the square root of eps.
        """
        rtol, atol = as_tolerance(rtol, "rtol"), as_tolerance(atol, "atol")
        return _contains(as_seen_here(self), *self._checked(s, axis), rtol, atol)

    def frozen(self) -> "Cone":
        """The same cone with no leaves, so that no optimizer can change its slopes.

        Use it for a cone that a Flax or Equinox module holds as an attribute.

        Examples:
            >>> K = cones.ExtendedSecondOrder(2, 2, [2.0, 1.0])
            >>> print(jax.tree.leaves(K), jax.tree.leaves(K.frozen()))
            [array([2., 1.])] []
        """
        return Frozen(self) if jax.tree.leaves(self) else self

    def _checked(self, s: ArrayLike, axis: int) -> tuple[Array, int]:
        """`s` in a floating dtype, and the axis counted from the end.

        For a vector, 0 stays 0, as a cone's slopes may add batch axes to the result.
        """
        s, given = as_real_array(s, "s"), axis
        axis = from_the_end(axis, {"s": s.shape})
        axis = 0 if s.ndim == 1 and given == 0 else axis
        if s.ndim == 0 or s.shape[axis] != self.dim:
            raise ValueError(
                f"s has shape {s.shape}, but this {type(self).__name__} has dim "
                f"{self.dim}. The last axis, or `axis`, holds one vector: pass "
                f"(..., {self.dim})."
            )
        dtype = floating_dtype(s)
        self._check_for(dtype)
        return s if s.dtype == dtype else s.astype(dtype), axis

    def _with_options(
        self, s: Array, options: dict[str, Array], axis: int
    ) -> tuple[Operands, int]:
        """The aligned operands, and the axis for the result."""
        if axis == 0 and "weights" in options:  # `s` is a vector, so they tell what follows
            axis = -options["weights"].ndim if options["weights"].ndim > 1 else 0
        return attach(Operands((_vectors(s, axis),)), self.dim, axis, **options), axis

    def _nearest(self, s: Packed) -> Packed:
        """`project`, for vectors that need no checking."""
        return self._project(s, dual=False)

    def _nearest_in_dual(self, s: Packed) -> Packed:
        """`dual.project`, for vectors that need no checking."""
        return self._project(s, dual=True)

    # The library's cones override the methods below.

    def _along(self, axis: int) -> "Cone":
        """The same cone, for vectors that were moved to the end from this axis."""
        return self

    def _check_for(self, dtype: np.dtype) -> None:
        """Refuses concrete numbers that do not suit the dtype, before `jit` hides them."""
        for child in self._held_values():
            child._check_for(dtype)

    def _implementations(self) -> set[str | None]:
        """Those that its parts ask for."""
        return set().union(*(child._implementations() for child in self._held_values()))

    def _implementation(self) -> str | None:
        """For a cone whose parts agree."""
        return next(iter(self._implementations()), resolve(None))

    def _project(self, s: Packed, dual: bool) -> Packed:
        if type(self).project is Cone.project:
            raise NotImplementedError(
                f"{type(self).__name__} must define project(self, s)."
            )
        return s + self.project(-s) if dual else self.project(s)

    def _project_with(self, at: Operands, dual: bool) -> Packed:
        """With weights, smoothing or both."""
        if type(self).project is Cone.project:
            raise not_offered(self, [*at.options][-1])
        (s,), weights, tau = at.point, at.weights, at.smoothing
        smoothing = None if tau is None else tau[..., 0]
        if not dual:
            return self.project(s, weights=weights, smoothing=smoothing)
        if weights is None:
            return s + self.project(-s, smoothing=smoothing)
        wide, weights = align((widen(s), weights))
        polar = self.project(-weights * wide, weights=1 / weights, smoothing=smoothing)
        return (wide + polar / weights).astype(s.dtype)

    def _distance_of(self, s: Packed) -> Float[Array, "*batch"]:
        return norm(self._project(-widen(s), True)).astype(s.dtype)

    def _contains(
        self, s: Packed, dual: bool, rtol: Tolerance, atol: Tolerance
    ) -> Bool[Array, "*batch"]:
        if rtol is None:
            rtol = float(jnp.finfo(s.dtype).eps) ** 0.5
        rtol, atol = tolerances(s.dtype, self.dim, rtol, atol)
        s = widen(s)
        return norm(self._project(-s, not dual)) <= rtol * norm(s) + atol

    def _rows(self) -> Rows:
        first = np.arange(self.dim) == 0
        return Rows(first, first, np.zeros(self.dim, bool), np.zeros(self.dim, int))

    def _rescaled(self, factors: Array) -> "Cone":
        """The cone of all `factors * s`, for positive factors constant on each block."""
        return self

    def _without_equations(self) -> "Cone":
        """The cone of the entries that are not always zero."""
        return self

    def _has_scales(self) -> bool:
        return any(child._has_scales() for child in self._held_values())

    def _without_scales(self) -> "Cone":
        return self

    def _blocks(self) -> Blocks | None:
        """None if some part has a projection of the user's."""
        return None

    def _row_slopes(self, dtype: np.dtype) -> Float[Array, " dim"] | None:
        """Each entry's slope or scale, or else 1. None if no entry has either."""
        return None

    def _slope_ranks(self) -> np.ndarray:
        """For each block, the most axes of its slopes and scales, or -1 if it has none."""
        return np.array([-1])

    def _factor_rows(self, dual: bool) -> np.ndarray | None:
        """The rows of a `FactorTable`, if one can describe the cone."""
        blocks = self._blocks()
        if (
            blocks is None
            or self._has_scales()
            or np.isin(blocks[:, 0], MONOTONE_KINDS).any()
        ):
            return None
        ranks = self._slope_ranks()
        if (ranks > 1).any() or len(self._implementations()) > 1:
            return None
        return np.column_stack([dual_blocks(blocks) if dual else blocks, ranks >= 0])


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

    def _along(self, axis: int) -> Cone:
        return Dual(self._cone._along(axis))

    def _project(self, s: Array, dual: bool) -> Array:
        return self._cone._project(s, not dual)

    def _project_with(self, at: Operands, dual: bool) -> Packed:
        return self._cone._project_with(at, not dual)

    def _contains(self, s: Array, dual: bool, rtol: Tolerance, atol: Tolerance) -> Array:
        return self._cone._contains(s, not dual, rtol, atol)

    def _rows(self) -> Rows:
        rows = self._cone._rows()
        return rows._replace(rigidity=-rows.rigidity)

    def _rescaled(self, factors: Array) -> Cone:
        return self._cone._rescaled(1 / factors).dual

    def _without_scales(self) -> Cone:
        return Dual(self._cone._without_scales())

    def _blocks(self) -> Blocks | None:
        blocks = self._cone._blocks()
        return None if blocks is None else dual_blocks(blocks)

    def _row_slopes(self, dtype: np.dtype) -> Float[Array, " dim"] | None:
        return self._cone._row_slopes(dtype)

    def _slope_ranks(self) -> np.ndarray:
        return self._cone._slope_ranks()


class Frozen(Cone):
    """A cone with no leaves."""

    __module__ = "esoc_jax.cones._frozen"  # the name in pickles and exports
    _children = ()

    def __init__(self, cone: Cone) -> None:
        cone = jax.tree.map(folded, cone)
        if is_traced(cone):
            raise TypeError(
                f"This {type(cone).__name__} holds values that depend on the arguments of "
                "a traced function, and so cannot become constants. Call frozen() outside "
                "jit, grad and vmap."
            )
        self._constant = Constant(cone)

    def __repr__(self) -> str:
        return f"{self._constant.cone!r}.frozen()"

    def __getattr__(self, name: str) -> Any:
        """The cone's own attributes, such as `p` and `slopes`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._constant.cone, name)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._constant.cone.dim

    @property
    def dual(self) -> Cone:
        return self._constant.cone.dual.frozen()

    def _thawed(self) -> Cone:
        return jax.tree.map(jnp.asarray, self._constant.cone)

    def _along(self, axis: int) -> Cone:
        return self._thawed()._along(axis)

    def _check_for(self, dtype: np.dtype) -> None:
        self._constant.cone._check_for(dtype)

    def _implementations(self) -> set[str | None]:
        return self._constant.cone._implementations()

    def _project(self, s: Packed, dual: bool) -> Packed:
        return self._thawed()._project(s, dual)

    def _project_with(self, at: Operands, dual: bool) -> Packed:
        return self._thawed()._project_with(at, dual)

    def _contains(
        self, s: Packed, dual: bool, rtol: Tolerance, atol: Tolerance
    ) -> Bool[Array, "*batch"]:
        return self._thawed()._contains(s, dual, rtol, atol)

    def _rows(self) -> Rows:
        return self._constant.cone._rows()

    def _rescaled(self, factors: Packed) -> Cone:
        return self._thawed()._rescaled(factors)

    def _without_equations(self) -> Cone:
        return self._thawed()._without_equations()

    def _has_scales(self) -> bool:
        return self._constant.cone._has_scales()

    def _without_scales(self) -> Cone:
        return self._thawed()._without_scales()

    def _blocks(self) -> Blocks | None:
        return self._constant.cone._blocks()

    def _row_slopes(self, dtype: np.dtype) -> Float[Array, " dim"] | None:
        return self._thawed()._row_slopes(dtype)

    def _slope_ranks(self) -> np.ndarray:
        return self._constant.cone._slope_ranks()


def check_cone(cone: object, name: str) -> None:
    if not isinstance(cone, Cone):
        raise TypeError(
            f"{name} is a {type(cone).__name__}, not a cone. Pass one from esoc_jax.cones, "
            "and join several with Product(*cones)."
        )
    if not hasattr(cone, "dim"):
        raise TypeError(f"{name} has no dim. Give {type(cone).__name__} that attribute.")


def _vectors(s: Array, axis: int) -> Packed:
    return whole_rows(to_last(s, axis))


@partial(jax.jit, static_argnums=2)
def _project(cone: Cone, s: Array, axis: int) -> Array:
    return from_last(cone._along(axis)._nearest(_vectors(s, axis)), axis)


@partial(jax.jit, static_argnums=3)
def _project_with(cone: Cone, s: Array, options: dict[str, Array], axis: int) -> Array:
    at, axis = cone._with_options(s, options, axis)
    rows = cone._factor_rows(False)
    if rows is None or at.smoothing is not None or axis != -1:
        return from_last(cone._along(axis)._project_with(at, False), axis)
    slopes = cone._row_slopes(working_dtype(s.dtype))
    table, name = FactorTable(rows), cone._implementation()
    return project_factors(table, name, at.point[0], slopes, at.weights)


@partial(jax.jit, static_argnums=2)
def _distance(cone: Cone, s: Array, axis: int) -> Array:
    return cone._along(axis)._distance_of(_vectors(s, axis))


@partial(jax.jit, static_argnums=2)
def _contains(cone: Cone, s: Array, axis: int, rtol: Tolerance, atol: Tolerance) -> Array:
    return cone._along(axis)._contains(_vectors(s, axis), False, rtol, atol)
