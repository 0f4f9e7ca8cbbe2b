"""Times batches of conic problems, forward and backward, beside Moreau.

    python benchmarks/layers.py

Each problem has its own c, A and b. Moreau gets the model that an expert would write: one
more variable t, with x_i >= t and t >= ‖u‖. The errors are those of x, against Moreau at
a tolerance of 1e-12. Gradients agree if those in c, A and b all do, to 1 %.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moreau
import numpy as np
import scipy.sparse
from moreau.jax import Solver

from esoc_jax import cones
from esoc_jax._selfcheck.timing import best_times, timed
from esoc_jax.solvers import solve_conic

Layer = Callable[..., Any]
MOREAU_METHODS = ("qdldl", "faer")


class Family(NamedTuple):
    batch: int
    n: int
    rows_each: int  # for each variable
    quadratic: bool

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """Equations, inequalities, p and q."""
        m = self.n * self.rows_each
        equations, inequalities, q = self.n // 5, 2 * m // 5, 2 * self.n // 5
        return equations, inequalities, m - equations - inequalities - q, q

    @property
    def cone(self) -> cones.Cone:
        equations, inequalities, p, q = self.sizes
        linear = cones.Zero(equations), cones.Nonnegative(inequalities)
        return cones.Product(*linear, cones.ExtendedSecondOrder(p, q))

    def data(self) -> tuple[np.ndarray, ...]:
        """c, A and b, from strictly feasible primal and dual points."""
        rng, (equations, _, p, q) = np.random.default_rng(0), self.sizes
        A = rng.standard_normal((self.batch, self.cone.dim, self.n))
        s, y = rng.uniform(0.1, 1, (2, self.batch, self.cone.dim))
        s[:, :equations] = 0
        s[:, -p - q : -q] += np.linalg.norm(s[:, -q:], axis=1, keepdims=True)
        y[:, -p - q : -q] += np.linalg.norm(y[:, -q:], axis=1, keepdims=True) / p
        x = rng.standard_normal((self.batch, self.n))
        c = -np.einsum("km,kmn->kn", y, A) - x * self.quadratic
        return c, A, np.einsum("kmn,kn->km", A, x) + s


FAMILIES = [
    Family(batch, n, rows_each, quadratic)
    for batch, n, rows_each in (
        (1024, 10, 2),
        (1024, 10, 5),
        (256, 40, 3),
        (32, 100, 2),
        (32, 100, 5),
    )
    for quadratic in (False, True)
]


def ours(family: Family) -> Layer:
    P = np.eye(family.n) if family.quadratic else None
    return lambda c, A, b: solve_conic(P, c, A, b, family.cone).x


def theirs(family: Family, method: str, tolerance: float) -> Layer:
    (equations, inequalities, p, q), n = family.sizes, family.n
    linear = equations + inequalities + p
    in_t = np.concatenate([np.zeros(linear - p), np.ones(p), [-1], np.zeros(q)])[:, None]

    def lifted(A: Any) -> Any:
        return jnp.hstack([jnp.insert(A, linear, 0, axis=0), in_t])

    pattern = scipy.sparse.csr_array(np.asarray(lifted(np.ones((linear + q, n)))))
    P = scipy.sparse.csr_array(np.diag([float(family.quadratic)] * n + [0]))
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    solver = Solver(
        n + 1,
        linear + q + 1,
        *(P.indptr, P.indices, pattern.indptr, pattern.indices),
        moreau.Cones(
            num_zero_cones=equations,
            num_nonneg_cones=inequalities + p,
            so_cone_dims=[q + 1],
        ),
        moreau.Settings(
            device="cpu",
            batch_size=family.batch,
            ipm_settings=moreau.IPMSettings(direct_solve_method=method, **accuracy),
        ),
    )
    return lambda c, A, b: solver.solve(
        jnp.asarray(P.data),
        lifted(A)[pattern.nonzero()],
        jnp.append(c, 0),
        jnp.insert(b, linear, 0),
    ).x[:n]


def with_gradient(layer: Layer) -> Layer:
    def both(*data: Any) -> Any:
        x, pull = jax.vjp(jax.vmap(layer), *data)
        return x, pull(jnp.ones_like(x))

    return jax.jit(both)


def compare(family: Family) -> bool:
    """Moreau runs at its default tolerance, where it is the less accurate of the two."""
    data = jax.device_put(family.data())
    layers = {"esoc": ours(family)} | {m: theirs(family, m, 1e-8) for m in MOREAU_METHODS}
    rivals = {name: partial(with_gradient(layer), *data) for name, layer in layers.items()}
    first = {name: timed(rival) for name, rival in rivals.items()}
    times = best_times(rivals, least=2)
    peer = min(MOREAU_METHODS, key=times.__getitem__)
    exact, gradients = with_gradient(theirs(family, peer, 1e-12))(*data)
    errors = {name: np.abs(x - exact).max(axis=1) for name, ((x, _), _) in first.items()}

    def sizes(a: Any) -> np.ndarray:
        return np.abs(a).reshape(family.batch, -1).max(axis=1)

    # A linear objective has no say in a vertex, so some gradients are zero.
    scale = np.max([sizes(each) for each in gradients], axis=0)
    pairs = zip(first["esoc"][0][1], gradients, strict=True)
    agree = np.mean(np.max([sizes(a - b) for a, b in pairs], axis=0) < 1e-2 * scale)
    costs = (
        f"{times[name]:8.3f} {first[name][1] - times[name]:8.1f} "
        f"{np.median(errors[name]):7.0e} {errors[name].max():7.0e}"
        for name in ("esoc", peer)
    )
    print(
        f"{family.batch:5} {family.n:3} {family.cone.dim:4}",
        "  QP" if family.quadratic else "  LP",
        *costs,
        f"{times[peer] / times['esoc']:6.1f} {agree:10.0%}",
        flush=True,
    )
    return np.median(errors["esoc"]) < 1e-4 and agree > 0.9


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{'':19} {'esoc-jax':^33} {'Moreau':^33}")
    print(
        "batch   n    m kind"
        + "  seconds  compile  median   worst" * 2
        + "  ratio  gradients agree"
    )
    sys.exit(not all([compare(family) for family in FAMILIES]))
