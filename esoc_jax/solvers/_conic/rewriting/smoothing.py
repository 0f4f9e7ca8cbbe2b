"""Checks `smoothing` and `penalty`."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ...._arguments.arrays import as_real_array, host_values, is_traced
from ...._arguments.options import read_options
from ...._base.shapes import Scalar
from ..matrices import Vector
from ..problem import Problem
from .barriers import layout_of


class Penalty(NamedTuple):
    values: Scalar | Vector
    may_be_soft: bytes  # a bool for each row, in a form that jit takes as static

    @property
    def rows(self) -> np.ndarray:
        return np.frombuffer(self.may_be_soft, bool)


class Wishes(NamedTuple):
    smoothing: Scalar | None
    penalty: Penalty | None


def _as_tau(smoothing: ArrayLike | None, problem: Problem) -> Scalar | None:
    tau = read_options(problem.c.dtype, smoothing=smoothing).get("smoothing")
    if tau is None:
        return None
    if tau.ndim:
        raise ValueError(
            f"smoothing has shape {tau.shape}. Pass one number, and use jax.vmap for more."
        )
    if layout_of(problem.cone) is None:
        raise ValueError(
            "smoothing was given, but the cone is or holds a monotone cone or one of your "
            "own, whose barrier the solver does not know. Leave it out, or write the "
            "constraint with Zero, Nonnegative, SecondOrder and ExtendedSecondOrder."
        )
    return tau.astype(problem.c.dtype)


def as_penalty(penalty: ArrayLike | Penalty, m: int, dtype: np.dtype) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    with np.errstate(over="ignore"):
        rho = as_real_array(penalty, "penalty").astype(dtype)
    if rho.shape not in ((), (1,), (m,)):
        raise ValueError(
            f"penalty has shape {rho.shape}, but b has {m} entries. Pass one number, or "
            "one for each."
        )
    values = np.ones(1) if is_traced(penalty) else host_values(penalty)
    info = np.finfo(dtype)
    if (bad := values[~(values >= float(info.tiny))]).size:
        raise ValueError(
            f"penalty holds {bad[0]:g}, but it must be positive in {dtype}. To keep a row "
            "hard, give it inf. To drop an inequality, set its b to +inf."
        )
    return Penalty(rho, np.broadcast_to(values <= float(info.max), m).tobytes())


def as_wishes(
    smoothing: ArrayLike | None, penalty: ArrayLike | None, problem: Problem
) -> Wishes | None:
    """None if they leave the problem as it is."""
    tau, rho = _as_tau(smoothing, problem), None
    if penalty is not None:
        given = as_penalty(penalty, problem.m, problem.c.dtype)
        rows = given.rows & (problem.cone._rows().rigidity >= 0)
        rho = Penalty(given.values, rows.tobytes()) if rows.any() else None
    return None if tau is None and rho is None else Wishes(tau, rho)
