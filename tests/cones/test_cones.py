"""One suite of laws over every cone and its dual, and what is special to each."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems.conic import product_constraints
from reference import assert_close, finite_jacobian

from esoc_jax import cones
from esoc_jax.cones import (
    ExtendedSecondOrder,
    MonotoneExtendedSecondOrder,
    Nonnegative,
    Product,
    SecondOrder,
    Zero,
)


class Ray(cones.Cone):
    """A user's cone, written for one vector at a time."""

    def __init__(self, direction):
        self.direction, self.dim = direction, len(direction)

    def project(self, s):
        return self.direction * jnp.maximum(self.direction @ s, 0)


FACTORS = [
    Zero(2),
    Nonnegative(3),
    SecondOrder(3),
    ExtendedSecondOrder(3, 2),
    ExtendedSecondOrder(2, 2, slopes=[0.5, 2.0]),
    MonotoneExtendedSecondOrder(4, 2),
    MonotoneExtendedSecondOrder(4, 2, implementation="xla"),
]
MIXED = [
    SecondOrder(3),
    FACTORS[4],
    Zero(1),
    SecondOrder(3),
    ExtendedSecondOrder(2, 2, [3.0, 1.0]),
]
BUILT_IN = [[factor] for factor in FACTORS] + [
    MIXED,
    [Nonnegative(1), FACTORS[3].dual] * 3,
]


def join(factors):
    return Product(*factors) if len(factors) > 1 else factors[0]


CONES = [*map(join, BUILT_IN), Product(Ray(np.array([0.6, 0.8])), Product(*MIXED[:3]))]


@pytest.fixture(params=CONES, ids=str)
def primal(request):
    return request.param


@pytest.fixture(params=["primal", "dual"])
def cone(primal, request):
    return primal.dual if request.param == "dual" else primal


def test_moreau_idempotence_and_membership(cone, rng):
    s = rng.standard_normal((5, 20, cone.dim)) * 10 ** rng.uniform(-9, 0, (5, 20, 1))
    x, y = cone.project(s), cone.dual.project(-s)
    assert_close((x - y, (x * y).sum(-1), cone.project(x)), (s, 0, x))
    distance = cone.distance(s)
    assert_close(distance, np.linalg.norm(y, axis=-1))
    assert cone.contains(x).all()
    assert (
        cone.contains(s).tolist() == (distance < 1e-8 * np.linalg.norm(s, axis=-1)).tolist()
    )


@pytest.mark.sweep
def test_jacobian(cone, rng):
    forward, reverse = (jax.jit(mode(cone.project)) for mode in (jax.jacfwd, jax.jacrev))
    for s in rng.standard_normal((8, cone.dim)) + np.linspace(1, 0, cone.dim):
        matrix = forward(s)
        assert_close((reverse(s), matrix.T), (matrix, matrix))
        assert np.abs(np.linalg.eigvalsh(matrix) - 0.5).max() <= 0.5 + 1e-12
        assert_close(matrix, finite_jacobian(cone.project, s), 1e-7)


def test_values(cone):
    assert cone.dual.dual == cone and hash(cone.dual.dual) == hash(cone)
    assert jax.jit(lambda cone: cone)(cone) == cone
    assert sum(cone == other for other in CONES) <= 1


@pytest.mark.parametrize("factors", BUILT_IN, ids=str)
@pytest.mark.parametrize("dual", [False, True])
def test_cvxpy(factors, dual, rng):
    import cvxpy as cp

    cone = join(factors).dual if dual else join(factors)
    x, s = cp.Variable(cone.dim), cp.Parameter(cone.dim)
    members = product_constraints([k.dual if dual else k for k in factors], x)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - s)), members)
    for s.value in rng.standard_normal((8, cone.dim)):
        model.solve(cp.CLARABEL)
        assert_close(cone.project(s.value), x.value, 5e-4)


@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")
def test_second_order_agrees_with_diffcp(rng):
    import diffcp
    from diffcp import _diffcp

    kinks = [[5, 3, 4], [-5, 3, 4], [0, 0, 0], [1, 0, 0], [-1, 0, 0]]
    their_cone = [_diffcp.Cone(_diffcp.ConeType.SOC, [3])]
    for s in np.concatenate([rng.standard_normal((20, 3)), kinks]):
        assert_close(SecondOrder(3).project(s), diffcp.cones.pi(s, [("q", [3])]))
        derivative = _diffcp.dprojection(s, their_cone, False)
        matrix = np.stack([derivative.matvec(e) for e in np.eye(3)], axis=1)
        assert_close(jax.jacfwd(SecondOrder(3).project)(s), matrix)


@pytest.mark.parametrize(
    "source",
    [
        "Zero(2).dual",
        "SecondOrder(3, implementation='xla')",
        "ExtendedSecondOrder(2, 3, slopes=[0.5, 2.0]).dual",
        "MonotoneExtendedSecondOrder(4, 3)",
        "Product(ExtendedSecondOrder(2, 1, slopes=0.5), Product(Zero(1), Nonnegative(2)), "
        "ExtendedSecondOrder(2, 1, slopes=2.0))",
    ],
)
def test_prints_as_written(source):
    assert repr(eval(source)) == source


def test_cones_as_arguments_of_vmap_and_grad():
    """x_0 = 5 a / (1 + a²) for the point (0, 5)."""
    s, slopes = np.array([0.0, 5.0, 1.0]), np.array([1.0, 2.0])
    batch = jax.vmap(lambda a: Product(ExtendedSecondOrder(1, 1, a), Zero(1)))(slopes)
    values, gradients = jax.vmap(jax.value_and_grad(lambda cone: cone.project(s)[0]))(batch)
    assert_close(values, 5 * slopes / (1 + slopes**2))
    assert_close(
        jax.tree.leaves(gradients)[0][:, 0], 5 * (1 - slopes**2) / (1 + slopes**2) ** 2
    )


def test_alike_cones_share_one_call(rng):
    cone = Product(*[ExtendedSecondOrder(3, 2), SecondOrder(3)] * 5000)
    s = rng.standard_normal(cone.dim)
    program = str(jax.make_jaxpr(cone.project)(s))
    assert program.count("esoc[") == 1 and "gather" not in program
    assert_close(cone.project(s)[-3:], SecondOrder(3).project(s[-3:]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (partial(Zero(2).project, np.ones(3)), ValueError, "has dim 2"),
        (partial(ExtendedSecondOrder, 0, 2), ValueError, "p is 0"),
        (partial(SecondOrder, 2.5), TypeError, "dim is 2.5"),
        (partial(ExtendedSecondOrder, 2, 2, -1), ValueError, "slopes holds -1"),
        (partial(ExtendedSecondOrder, 2, 2, [1, 2, 3]), ValueError, "slopes has shape"),
        (partial(Product, [Zero(1)]), TypeError, r"cones\[0\] is a list"),
        (Product, ValueError, "cones is empty"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_freezing_constants_that_a_trace_has_made():
    def make():
        slopes = jnp.exp(jnp.array([0.0, 0.0])) + jnp.arange(2.0)
        return cones.ExtendedSecondOrder(2, 2, slopes, scales=jnp.ones(2)).frozen()

    expected = cones.ExtendedSecondOrder(2, 2, [1.0, 2.0], scales=[1.0, 1.0]).frozen()
    assert jax.eval_shape(make) == jax.jit(make)() == expected


def test_flax_stores_a_cone():
    serialization = pytest.importorskip("flax.serialization")

    def state(slope):
        cone = cones.ExtendedSecondOrder(2, 2, [slope, 1.0], scales=slope)
        fixed = cones.ExtendedSecondOrder(1, 2, 7.0).frozen()
        return {"K": cones.Product(cone, cones.Zero(1), cone.dual), "fixed": fixed}

    stored = serialization.to_bytes(state(3.0))
    assert serialization.from_bytes(state(1.0), stored) == state(3.0)
