"""Our problems in Moreau, modelled as an expert would.

That is one more variable t, with x_i >= a_i t and t >= ‖u‖.
"""

from collections.abc import Callable
from typing import Any

import _setup  # noqa: F401
import jax.numpy as jnp
import moreau
import numpy as np
import scipy.sparse
from moreau.jax import Solver
from problems.layers import Rows

METHODS = ("qdldl", "faer")


def solver_for(
    P: Any, A: Any, cones: tuple[Any, ...], batch: int, method: str, tolerance: float
) -> Solver:
    """P and A give the patterns. `cones` has the sizes of each kind."""
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    return Solver(
        *(A.shape[1], A.shape[0], P.indptr, P.indices, A.indptr, A.indices),
        moreau.Cones(
            num_zero_cones=cones[0], num_nonneg_cones=cones[1], so_cone_dims=cones[2]
        ),
        moreau.Settings(
            device="cpu",
            batch_size=batch,
            ipm_settings=moreau.IPMSettings(direct_solve_method=method, **accuracy),
        ),
    )


def layer(
    rows: Rows,
    in_p: np.ndarray,
    in_a: np.ndarray,
    batch: int,
    method: str,
    tolerance: float,
) -> Callable[..., Any]:
    """x as a function of P, c, A, b and the slopes. `in_p` and `in_a` mark the entries."""
    n, linear = len(in_p), sum(rows) - rows.q

    def lifted(A: Any, slopes: Any) -> Any:
        in_t = jnp.concatenate(
            [jnp.zeros(linear - rows.p), slopes, -jnp.eye(rows.q + 1)[0]]
        )
        return jnp.column_stack([jnp.insert(A, linear, 0, axis=0), in_t])

    P_pattern, A_pattern = (
        scipy.sparse.csr_array(np.asarray(each))
        for each in (np.pad(in_p, (0, 1)), lifted(in_a, np.ones(rows.p)))
    )
    cones = rows.equations, rows.inequalities + rows.p, [rows.q + 1]
    solver = solver_for(P_pattern, A_pattern, cones, batch, method, tolerance)
    return lambda P, c, A, b, slopes: solver.solve(
        jnp.zeros(0) if P is None else ((P + P.T) / 2)[P_pattern.nonzero()],
        lifted(A, slopes)[A_pattern.nonzero()],
        jnp.append(c, 0),
        jnp.insert(b, linear, 0),
    ).x[:n]
