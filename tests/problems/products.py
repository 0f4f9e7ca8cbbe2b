"""The products of cones that the benchmarks share."""

import numpy as np
import optax

from esoc_jax import cones


def random_factors(count: int, seed: int) -> list[cones.Cone]:
    rng = np.random.default_rng(seed)

    def factor(kind: int, p: int, q: int) -> cones.Cone:
        extended = cones.ExtendedSecondOrder(p, q)
        sloped = cones.ExtendedSecondOrder(p, q, rng.uniform(0.5, 2, p))
        kinds = cones.Zero(p), cones.Nonnegative(p), cones.SecondOrder(q + 1)
        return (*kinds, extended, extended.dual, sloped)[kind]

    return [factor(*map(int, a)) for a in rng.integers([0, 1, 1], [6, 9, 12], (count, 3))]


def second_order_cones(count: int, largest: int) -> list[cones.Cone]:
    sizes = np.random.default_rng(0).integers(2, largest + 1, count)
    return [cones.SecondOrder(int(size)) for size in sizes]


def with_friction(count: int) -> list[cones.Cone]:
    """Some equations, and contacts that each have a coefficient of their own."""
    slopes = np.random.default_rng(0).uniform(1, 5, count).tolist()
    return [cones.Zero(5), *(cones.ExtendedSecondOrder(1, 2, a) for a in slopes)]


MIXES = {
    "3 factors": lambda: [
        cones.Zero(2),
        cones.Nonnegative(5),
        cones.ExtendedSecondOrder(5, 4),
    ],
    "contacts": lambda: [cones.Nonnegative(4), *[cones.SecondOrder(3)] * 8],
    "10 at random": lambda: random_factors(10, 0),
    "40 at random": lambda: random_factors(40, 1),
    "200 cones, 60 sizes": lambda: second_order_cones(200, 62),
    "one vector, 10⁵ cones": lambda: second_order_cones(100_000, 62),
    "one vector, 10⁴ contacts": lambda: with_friction(10_000),
}


def packed_points(name: str, cone: cones.Cone, numbers: int) -> np.ndarray:
    rows = 1 if name.startswith("one vector") else numbers // cone.dim
    return np.random.default_rng(0).standard_normal((rows, cone.dim), np.float32)


def step_of(optimizer, params, state, grads):
    updates, state = optimizer.update(grads, state, params)
    return optax.apply_updates(params, updates), state
