"""The set {x : b - Ax in K}, for one A and any b."""

import hashlib
import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from ..._arguments.alignment import align, explicit_mesh
from ..._arguments.arrays import as_count, as_real_array, floating_dtype, is_traced
from ..._base.numerics import working_dtype
from ..._stored import register_for_export, register_static
from ...cones import Cone
from ...cones._base import check_cone
from ...cones._constant import Constant, folded
from ...cones._overrides import as_seen_here
from .._common import as_dynamic_cone, as_positive, by_bits, cast
from .._conic.matrices import Sparse, read_matrix
from .._solution import FeasiblePoint
from .factors import Factors, factorize
from .projection import project_columns
from .rounds import Budget

_MOST_ENTRIES = 2**25  # of A as a dense matrix
_TOLERANCE_BY_BITS = (1e-7, 1e-4)


def _read(A: object) -> Any:
    """A dense matrix, in NumPy if it is concrete."""
    shape = getattr(A, "shape", ())
    if math.prod(shape) > _MOST_ENTRIES:
        raise ValueError(
            f"A has shape {shape}, but FeasibleSet factorizes it as a dense matrix of up "
            f"to {_MOST_ENTRIES:,} entries. For a larger sparse one, use solve_conic."
        )
    with jax.ensure_compile_time_eval():
        matrix = read_matrix(jax.tree.map(folded, A), "A")
        if isinstance(matrix, lx.AbstractLinearOperator):
            raise TypeError(
                "A is an operator, but its entries are needed. Pass A.as_matrix()."
            )
        matrix = matrix.todense() if isinstance(matrix, Sparse) else matrix
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"A has shape {matrix.shape}. Pass an (m, n) matrix, with n >= 1.")
    if is_traced(matrix):
        return matrix
    if not np.isfinite(values := np.array(matrix)).all():
        raise ValueError("A holds a NaN or an infinity. To drop a row, set its b to +inf.")
    return values


def _factors_of(A: Any, cone: Cone) -> Factors:
    dtype = working_dtype(floating_dtype(A))
    wide = A.astype(np.float64 if isinstance(A, np.ndarray) else dtype)
    with jax.default_matmul_precision("highest"):
        return factorize(wide, cone._rows(), float(np.finfo(dtype).eps))


class _Fixed:
    """A concrete set. It is hidden from JAX's flattening, and so from optimizers."""

    def __init__(self, A: np.ndarray, cone: Cone) -> None:
        self.A, self.constant, self.factors = A, Constant(cone), _factors_of(A, cone)
        self.key = A.shape, A.dtype.name, hashlib.sha256(A.tobytes()).digest()
        self.by_dtype: dict[np.dtype, Factors] = {}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Fixed):
            return False
        return self is other or (self.key == other.key and self.constant == other.constant)

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fixed, (self.A, self.constant.cone)

    def in_dtype(self, dtype: np.dtype) -> Factors:
        """They stay on the host, as an array of JAX's would keep its first call's mesh."""
        if dtype not in self.by_dtype:
            self.by_dtype[dtype] = cast(self.factors, dtype)
        return self.by_dtype[dtype]


register_static(_Fixed, lambda a: [a.A, a.constant.cone], lambda parts: _Fixed(*parts))


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@partial(_without_derivative.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    if not all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents)):
        raise TypeError(
            "FeasibleSet has no derivative in A, slopes or scales. Pass them through "
            "jax.lax.stop_gradient, or use solve_conic, which has one."
        )
    return primals[0], tangents[0]


@register_for_export
@jax.tree_util.register_pytree_node_class
class FeasibleSet:
    r"""The points $x$ with $b - Ax \in K$, for one matrix and any `b`.

    It factorizes `A` once. A whole batch is then projected with matrix products and
    `K.project` alone. It is a pytree. Made from concrete numbers it has no leaves, so it
    can be an attribute of a Flax or Equinox module, and no optimizer changes it.
    Each such set compiles its own programs. Its factors are computed in float64, and take
    about four times the memory of a dense `A`. Rows count as dependent if rounding could
    make them so.

    The method is Douglas-Rachford splitting, with a step size for each member. `success`
    means that each row's violation and the miss of optimality are within `tolerance` of the
    length of `x`. That length counts as at least 0.1 of that of `y`, or 1e-3 in float64.
    The error of `x` may be a few times larger, or 1 / θ times where active rows meet at a
    small angle θ. The rows that count as active are those of such a nearby point. So use
    float64 if θ may be below 0.01. Without success:

    - If the steps ran out, `x` is the last iterate, and its derivative is as rough.
    - If the set is empty, or over 1,000 times farther from `y` than `x` is long (10⁶ in
      float64), `x` meets only the equations. A barely empty set takes all of `max_steps`.
    - Equations that contradict each other are met in the sense of least squares.
    - With a NaN, or an infinity that is no mask, `x` and its derivatives are zero.

    With success, derivatives in `y` and `b` meet the same tolerance, however few steps `x`
    took. One that thousands of steps cannot settle is NaN. One in `A` or the cone raises.
    On a sharded batch the devices agree on when to stop, unless you pass `steps` or use
    `shard_map`.

    Args:
        A: An `(m, n)` array, or a SciPy or BCOO matrix, with up to 2²⁵ entries when dense.
        cone: Any cone with `dim == m`.

    Examples:
        >>> from esoc_jax.solvers import FeasibleSet
        >>> K = cones.Product(cones.Zero(1), cones.Nonnegative(2))
        >>> simplex = FeasibleSet(jnp.array([[1.0, 1], [-1, 0], [0, -1]]), K)
        >>> found = simplex.project(jnp.array([[1.0, 0.5], [3, 1]]), jnp.array([1.0, 0, 0]))
        >>> print(found.success, abs(found.x).round(2).tolist())
        [ True  True] [[0.75, 0.25], [1.0, 0.0]]
    """

    def __init__(self, A: Any, cone: Cone) -> None:
        check_cone(cone, "cone")
        A, cone = _read(A), jax.tree.map(folded, as_seen_here(cone))
        as_dynamic_cone(cone, len(A), "each column of A", floating_dtype(A))
        self._dtype, self._fixed, self._traced = A.dtype.name, None, None
        if is_traced((A, cone)):
            A, cone = (_without_derivative(a) if is_traced(a) else a for a in (A, cone))
            self._traced = jax.tree.map(jnp.asarray, (_factors_of(A, cone), cone))
        else:
            self._fixed = _Fixed(A, cone)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[str, _Fixed | None]]:
        return (self._traced,), (self._dtype, self._fixed)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "FeasibleSet":
        self = object.__new__(cls)
        (self._dtype, self._fixed), (self._traced,) = static, children
        return self

    def _parts(self, dtype: np.dtype) -> tuple[Factors, Cone]:
        if self._fixed:
            return self._fixed.in_dtype(dtype), self._fixed.constant.cone
        factors, cone = _without_derivative(self._traced)
        return cast(factors, dtype), cone

    def project(
        self,
        y: ArrayLike,
        b: ArrayLike,
        steps: int | None = None,
        *,
        tolerance: ArrayLike | None = None,
        max_steps: int = 4000,
        warm_start: FeasiblePoint | None = None,
    ) -> FeasiblePoint:
        """The point of the set nearest to each `y`, with derivatives in `y` and `b`.

        The equations hold to rounding, however few steps are taken.

        Args:
            y: Shape `(..., n)`.
            b: Shape `(..., m)`. Its leading axes broadcast against those of `y`. `+inf`
                means no constraint, where the cone takes it as a mask.
            steps: Take exactly so many, in a program with no open loop. So does the
                derivative, which has no warm start: `success` then speaks of `x` alone.
                `None` stops each member once it meets the tolerance.
            tolerance: The bound on the residuals, as a share of the length of `x`. The
                default is 1e-7 in float64 and 1e-4 in float32.
            max_steps: The most to take for `x` when `steps` is `None`.
            warm_start: An earlier result for similar points, to start from. One that is
                all zeros means no start.
        """
        y, b = as_real_array(y, "y"), as_real_array(b, "b")
        dtype = working_dtype(floating_dtype(y, b, np.zeros(0, self._dtype)))
        factors, cone = self._parts(dtype)
        state = _state_of(warm_start)
        _check_shapes(factors, y, b, state)
        cone = as_dynamic_cone(cone, b.shape[-1], "b", dtype)
        if tolerance is None:
            tolerance = by_bits(_TOLERANCE_BY_BITS, dtype)
        budget = Budget(as_count(max_steps, "max_steps", 1), is_exact=False)
        if steps is not None:
            budget = Budget(as_count(steps, "steps", 1), is_exact=True)
        tolerance = as_positive(tolerance, "tolerance", dtype)
        with jax.default_matmul_precision("highest"):
            return _project(factors, cone, (y, b, state), tolerance, budget)


def _state_of(warm_start: FeasiblePoint | None) -> Array | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, FeasiblePoint):
        raise TypeError(
            f"warm_start is a {type(warm_start).__name__}. Pass a result of project."
        )
    return jax.lax.stop_gradient(jnp.asarray(warm_start.state))


def _check_shapes(factors: Factors, y: Array, b: Array, state: Array | None) -> None:
    m, n = factors.A.shape
    given = {"y": (y, n), "b": (b, m)}
    if state is not None:
        given["warm_start.state"] = state, len(factors.rows) + 1
    for name, (array, length) in given.items():
        if array.shape[-1:] != (length,):
            raise ValueError(
                f"{name} has shape {array.shape}, but A has shape {(m, n)}, so it must be "
                f"(..., {length})."
            )
    batches = {name: array.shape[:-1] for name, (array, _) in given.items()}
    try:
        jnp.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(
            f"The batch shapes {batches} do not broadcast. Give them one shape, or leave "
            "the leading axes off what the batch shares."
        ) from None


@eqx.filter_jit
def _project(
    factors: Factors, cone: Cone, members: Any, tolerance: Array, budget: Budget
) -> FeasiblePoint:
    def project(members: Any) -> FeasiblePoint:
        """Its arrays have any batch shape, and are turned into columns and back."""
        batch = members[0].shape[:-1]
        count = math.prod(batch)
        y, b, state = jax.tree.map(lambda a: a.reshape(count, a.shape[-1]).T, members)
        found = project_columns(factors, cone, y, b, state, tolerance, budget)
        return FeasiblePoint(
            found.x.T.reshape(*batch, len(y)),
            found.success.reshape(batch),
            found.violation.reshape(batch),
            found.steps.reshape(batch),
            found.state.T.reshape(*batch, len(found.state)),
        )

    members = align(jax.tree.map(lambda a: a.astype(tolerance.dtype), members))
    # The loops start from constants. Under vmap those need no explicit sharding.
    for _ in members[0].shape[:-1] if explicit_mesh([jax.typeof(members[0])]) else ():
        project = jax.vmap(project)
    return project(members)
