"""What a model's parameter allows, and the numbers that the layer takes from its value."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from .._arguments.arrays import as_real_array, is_traced
from .._base.numerics import working_dtype
from .._base.shapes import Bool
from ..solvers._conic.convexity import with_margin

_SLACK = 1e-10  # by which CVXPY lets a value pass its attribute


class Picked(NamedTuple):
    """Of a sparse value: its entries in the parameter's pattern, and the others."""

    inside: Array
    outside: Array


Value = Array | Picked


def is_outside(numbers: Any, lower: Any, upper: Any) -> Any:
    """Rounding is excused, as in another layer's result. A NaN has its own status."""
    slack = max(_SLACK, float(np.finfo(numbers.dtype).eps))
    lower, upper = (np.asarray(a, numbers.dtype) for a in (lower, upper))
    return (numbers < lower - slack) | (numbers > upper + slack)


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    pattern: np.ndarray | None  # the flat places that may be nonzero, if not all
    is_symmetric: bool
    definite: int  # 1 for PSD, -1 for NSD, and else 0
    lower: np.ndarray  # one bound, or one for each of its numbers
    upper: np.ndarray
    is_whole: np.ndarray  # likewise

    @property
    def size(self) -> int:
        """The count of its numbers."""
        return int(np.prod(self.shape)) if self.pattern is None else len(self.pattern)

    def read(self, given: Any, name: str) -> tuple[Value, tuple[int, ...]]:
        """The value, and its batch shape."""
        given = given.to_bcoo() if isinstance(given, BCSR) else given
        is_sparse = sp.issparse(given) or isinstance(given, BCOO)
        if is_sparse and self.pattern is not None and given.shape == self.shape:
            if sp.issparse(given):
                coo = given.tocoo()
                return self._picked(coo.coords, as_real_array(coo.data, name)), ()
            if given.n_sparse == given.ndim and not is_traced(given.indices):
                return self._picked(np.asarray(given.indices).T, given.data), ()
        value = as_real_array(given.todense() if is_sparse else given, name)
        if self.shape not in (value.shape, value.shape[1:]):
            raise ValueError(
                f"{name} has shape {value.shape}, but the parameter {self.name} has shape "
                f"{self.shape}. Pass that, or that after one batch axis."
            )
        return value, value.shape[: value.ndim - len(self.shape)]

    def _picked(self, coordinates: Any, data: Array) -> Picked:
        """Repeated entries add up, and those past the shape are padding."""
        assert self.pattern is not None
        is_entry = (np.transpose(coordinates) < np.array([self.shape])).all(axis=1)
        places = np.ravel_multi_index(tuple(coordinates), self.shape, mode="wrap")
        known, order = np.isin(places, self.pattern), np.argsort(self.pattern)
        (inside,), (outside,) = np.nonzero(is_entry & known), np.nonzero(is_entry & ~known)
        slots = order[np.searchsorted(self.pattern, places[inside], sorter=order)]
        zeros = jnp.zeros(self.size, data.dtype)
        return Picked(zeros.at[slots].add(data[inside]), data[outside])

    def numbers(self, value: Any) -> Any:
        """They lie along the last axis. A NumPy array gives a NumPy array."""
        if isinstance(value, Picked):
            return value.inside
        batch = value.shape[: value.ndim - len(self.shape)]
        flat = self._symmetric(value).reshape(*batch, int(np.prod(self.shape)))
        return flat if self.pattern is None else flat[..., self.pattern]

    def _symmetric(self, value: Any) -> Any:
        return (value + value.mT) / 2 if self.is_symmetric else value

    def strays(self, value: Any) -> Bool[Array, ""] | bool:
        """Whether it has a nonzero outside its pattern."""
        if isinstance(value, Picked):
            return is_outside(value.outside, 0, 0).any()
        if self.pattern is None:
            return False
        return is_outside(value, 0, 0).sum() > is_outside(self.numbers(value), 0, 0).sum()

    def is_fractional(self, value: Any) -> Bool[Array, ""] | bool:
        if not self.is_whole.any():
            return False
        numbers = self.numbers(value)
        is_whole = np.broadcast_to(self.is_whole, numbers.shape)
        return (is_whole & is_outside(numbers - numbers.round(), 0, 0)).any()

    def is_indefinite(self, value: Any, xp: ModuleType) -> Bool[Array, ""] | bool:
        """Clearly so, as `solve_conic` judges its P. `xp` is NumPy or `jax.numpy`."""
        if not self.definite or isinstance(value, Picked):
            return False
        is_finite = xp.isfinite(value).all(axis=(-2, -1), keepdims=True)
        matrices = xp.where(is_finite, self.definite * self._symmetric(value), 0)
        try:
            return ~xp.isfinite(xp.linalg.cholesky(with_margin(matrices, xp))).all()
        except np.linalg.LinAlgError:
            return True

    def check(self, value: Value, name: str) -> None:
        """Refuses a concrete value that breaks an attribute."""
        has_limits = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        is_free = not (has_limits or self.definite or self.is_whole.any())
        if (is_free and self.pattern is None) or is_traced(value):
            return
        parts = value if isinstance(value, Picked) else [value]
        if not all(a.is_fully_addressable for a in parts):  # it gets a status instead
            return
        arrays: Any = [np.asarray(a, working_dtype(a.dtype)) for a in parts]
        host = Picked(*arrays) if isinstance(value, Picked) else arrays[0]
        numbers = self.numbers(host)
        outside = numbers[is_outside(numbers, self.lower, self.upper)]
        flaws = {
            f"holds {outside[:1].sum():g}, against its sign or bounds": outside.size,
            "has a nonzero outside its pattern": self.strays(host),
            "is not a whole number": self.is_fractional(host),
            "is not semidefinite as declared": self.is_indefinite(host, np),
        }
        for flaw in filter(flaws.get, flaws):
            raise ValueError(
                f"{name}, for the parameter {self.name}, {flaw}. The model is convex only "
                "as CVXPY's attributes promise. Pass a value that has them."
            )
