"""The layer's options, as those of `solve_conic`."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import is_traced
from .._arguments.options import read_options
from ..solvers._common import as_positive
from ..solvers._conic.rewriting import Penalty, as_penalty
from ._canonical import Canonical

_NAMES = "method", "tolerance", "max_steps", "warm_start", "smoothing", "penalty"
# These tune the solvers of cvxpylayers. Ours goes on to rounding, whatever they say.
_FOREIGN_PREFIXES = (
    *("eps", "tol_", "abstol", "reltol", "feastol", "max_iter", "time_limit", "verbose"),
    *("solve_method", "mode", "n_jobs", "acceleration", "alpha", "scale", "normalize"),
    *("rho_x", "use_indirect", "adaptive_scale", "device", "ipm_settings", "warm_starts"),
)


def known(solver_args: Mapping[str, Any] | None, options: dict[str, Any]) -> dict[str, Any]:
    """Keywords must be ours. `solver_args` may come from a program for cvxpylayers."""
    if unknown := sorted(options.keys() - _NAMES):
        raise TypeError(
            f"{unknown[0]} is not an option of the layer. Choose from {_NAMES}."
        )
    solver_args = solver_args or {}
    for name in solver_args:
        if name not in _NAMES and not name.startswith(_FOREIGN_PREFIXES):
            message = f"solver_args[{name!r}] is ignored. The options are {_NAMES}."
            warnings.warn(message, stacklevel=3)
    return {name: a for name, a in solver_args.items() if name in _NAMES} | options


def _of_constraint(constraint: Any, rho: Any, form: Canonical, dtype: np.dtype) -> Penalty:
    if getattr(constraint, "id", None) not in form.rows:
        raise ValueError(
            "penalty has a key that is not in problem.constraints. Use those objects."
        )
    count = len(form.rows[constraint.id])
    if not np.ndim(rho):
        return as_penalty(rho, count, dtype)
    if np.shape(rho) != constraint.shape or np.size(rho) != count:
        raise ValueError(
            f"penalty has shape {np.shape(rho)} for a constraint of shape "
            f"{constraint.shape}. Pass one number, or one for each entry of an equation or "
            "inequality."
        )
    return as_penalty((rho if is_traced(rho) else np.asarray(rho)).T.ravel(), count, dtype)


def _penalty_of_rows(penalty: Any, form: Canonical, dtype: np.dtype) -> Penalty:
    """Rows that CVXPY adds for atoms and attributes stay hard."""
    may_be_soft = np.zeros(form.cone.dim, bool)
    if not isinstance(penalty, Mapping):
        rho = as_penalty(penalty, form.cone.dim, dtype)
        for rows in form.rows.values():
            may_be_soft[rows] = rho.rows[rows]
        return rho if np.ndim(penalty) else Penalty(rho.values, may_be_soft.tobytes())
    values, places = [jnp.full(1, jnp.inf, dtype)], np.zeros(form.cone.dim, int)
    for constraint, each in penalty.items():
        rho, rows = _of_constraint(constraint, each, form, dtype), form.rows[constraint.id]
        places[rows] = sum(map(len, values)) + np.arange(len(rows)) % rho.values.size
        may_be_soft[rows] = rho.rows
        values.append(rho.values.ravel())
    return Penalty(jnp.concatenate(values)[places], may_be_soft.tobytes())


def checked(options: dict[str, Any], form: Canonical, dtype: np.dtype) -> dict[str, Any]:
    """The checks that need concrete values, and so come before `jax.jit`."""
    checks = {
        "tolerance": lambda a: as_positive(a, "tolerance", dtype),
        "smoothing": lambda a: read_options(dtype, smoothing=a)["smoothing"],
        "penalty": lambda a: _penalty_of_rows(a, form, dtype),
    }
    return {
        name: checks[name](a) if name in checks else a
        for name, a in options.items()
        if a is not None
    }
