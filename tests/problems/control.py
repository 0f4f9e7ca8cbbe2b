"""Control problems with a cone at each stage, and optimal transport. Both are sparse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from esoc_jax import cones


class Control(NamedTuple):
    """Steers a linear system to rest, with ‖input‖ <= 1 and |state_i| <= 5 at each stage.

    A stage's variables are its input, and then the state that follows.
    """

    states: int
    inputs: int
    horizon: int

    @property
    def n(self):
        return (self.states + self.inputs) * self.horizon

    def dynamics(self):
        rng = np.random.default_rng(0)
        turn = rng.standard_normal((self.states, self.states)) / self.states**0.5
        drift = 0.98 * np.linalg.qr(np.eye(self.states) + 0.2 * (turn - turn.T))[0]
        return drift * np.sign(np.diag(drift)), 0.2 * rng.standard_normal(
            (self.states, self.inputs)
        )

    def rows(self):
        """The counts of equations and inequalities, and the sizes of the cones."""
        count = self.states * self.horizon
        return count, 2 * count, [self.inputs + 1] * self.horizon

    def cone(self):
        equations, inequalities, sizes = self.rows()
        linear = cones.Zero(equations), cones.Nonnegative(inequalities)
        return cones.Product(*linear, *map(cones.SecondOrder, sizes))

    def A(self):
        drift, push = self.dynamics()
        of_input, of_state = np.split(np.eye(self.states + self.inputs), [self.inputs])
        stages, before = sp.eye_array(self.horizon), sp.eye_array(self.horizon, k=-1)
        blocks = [
            sp.kron(stages, of_state - push @ of_input) - sp.kron(before, drift @ of_state),
            sp.kron(stages, np.vstack([of_state, -of_state])),
            sp.kron(stages, -np.pad(of_input, ((1, 0), (0, 0)))),
        ]
        matrix = sp.vstack(blocks, "csr")
        matrix.eliminate_zeros()
        return matrix

    def b(self, state):
        equations, inequalities, _ = self.rows()
        limits = np.tile(np.eye(self.inputs + 1)[0], self.horizon)
        rest = [np.zeros(equations - self.states), np.full(inequalities, 5.0), limits]
        return jnp.concatenate(
            [self.dynamics()[0] @ state, np.concatenate(rest, dtype=state.dtype)]
        )

    def P(self, costs):
        """`costs` has a weight for each variable of a stage."""
        diagonal = np.arange(self.n)[:, None].repeat(2, 1)
        return BCOO((jnp.tile(costs, self.horizon), diagonal), shape=(self.n, self.n))

    def instances(self, batch):
        """Costs and first states."""
        rng = np.random.default_rng(1)
        costs = rng.uniform(0.5, 2, (batch, self.inputs + self.states))
        costs[:, : self.inputs] /= 10
        return costs, rng.uniform(-2, 2, (batch, self.states))


def transport(size, seed=0):
    """c, A, b and the cone, for a plan between two sets of points in the plane."""
    rng, ones, each = np.random.default_rng(seed), np.ones((1, size)), sp.eye_array(size)
    first, second = rng.random((2, size, 2))
    masses = rng.uniform(0.5, 1.5, (2, size))
    A = sp.vstack([sp.kron(each, ones), sp.kron(ones, each), -sp.eye_array(size**2)], "csr")
    A.eliminate_zeros()
    b = np.append(masses / masses.sum(1, keepdims=True), np.zeros(size**2))
    cone = cones.Product(cones.Zero(2 * size), cones.Nonnegative(size**2))
    return ((first[:, None] - second) ** 2).sum(-1).ravel(), A, b, cone
