"""Moves the rows of a matrix or a vector, by indices that are known when tracing."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .matrices import Vector

_MOST_SLICES = 16


def rows_or_zeros(a: Array, sources: np.ndarray) -> Array:
    """A source past the last row gives zeros. Slices transpose quicker than a gather."""
    if not len(sources):
        return a[:0]
    is_zero = sources == len(a)
    goes_on = np.where(is_zero[1:], is_zero[:-1], np.diff(sources) == 1)
    runs = np.split(sources, np.flatnonzero(~goes_on) + 1)
    if len(runs) > _MOST_SLICES:
        return a.at[sources].get(mode="fill", fill_value=0)
    zeros = partial(jnp.zeros, dtype=a.dtype)
    return jnp.concatenate(
        [
            a[run[0] : run[-1] + 1] if run[0] < len(a) else zeros((len(run), *a.shape[1:]))
            for run in runs
        ]
    )


class RowMap(NamedTuple):
    """Sends each old row, times its factor, to a new one, unless that is past the last."""

    targets: np.ndarray
    height: int  # the count of new rows
    factors: Vector | None = None

    def __call__(self, old: Array) -> Array:
        if self.factors is not None:
            old = jnp.expand_dims(self.factors, range(1, old.ndim)) * old
        kept = np.flatnonzero(self.targets < self.height)
        if len(np.unique(self.targets[kept])) < len(kept):
            return jax.ops.segment_sum(old, self.targets, self.height)
        sources = np.full(self.height, len(old))  # XLA fuses a gather, but no scatter
        sources[self.targets[kept]] = kept
        return rows_or_zeros(old, sources)

    def transposed(self, new: Vector) -> Vector:
        old = new.at[self.targets].get(mode="fill", fill_value=0)
        return old if self.factors is None else self.factors * old
