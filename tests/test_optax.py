"""The projection as a layer, and as a step of Optax, with Flax NNX and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from reference import PROJECTED_B, B, assert_close, manual_function

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.optax import keep_params_in

pytestmark = pytest.mark.usefixtures("standard_promotion")
CONE = cones.ExtendedSecondOrder(2, 2)
FROZEN = cones.Product(cones.ExtendedSecondOrder(2, 2, [2.0, 1.0])).frozen()


@pytest.fixture
def data(rng):
    inputs = rng.standard_normal((128, 3)).astype(np.float32)
    return inputs, CONE.project(inputs @ rng.standard_normal((3, 4)).astype(np.float32) + 1)


def constrained(features):
    return jnp.concatenate(esoc.project(features[..., :2], features[..., 2:]), axis=-1)


def test_projected_descent_finds_the_projection():
    optimizer = optax.chain(optax.sgd(0.5), keep_params_in(CONE))
    target = np.concatenate(B)

    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(params - target, state, params)
        return optax.apply_updates(params, updates), state

    params = jnp.zeros(4)
    state = optimizer.init(params)
    for _ in range(60):
        params, state = step(params, state)
    assert_close(params, np.concatenate(PROJECTED_B))


def test_a_prefix_of_the_parameters():
    params = {"a": [np.ones(2), np.ones((3, 2))], "b": np.ones(2), "c": np.ones(2)}
    keep = keep_params_in({"a": cones.Nonnegative(2), "b": None})
    updates, _ = keep.update(
        jax.tree.map(lambda a: -3 * a, params), keep.init(params), params
    )
    assert_close(updates, {"a": [-1, -1], "b": -3, "c": -3})


def one_step(cone, params, grads, **options):
    optimizer = optax.chain(optax.sgd(1.0), keep_params_in(cone, **options))
    return optax.apply_updates(
        params, optimizer.update(grads, optimizer.init(params), params)[0]
    )


@pytest.mark.parametrize(
    ("cone", "params", "grads", "expected"),
    [
        (cones.Nonnegative(1), np.float32([0.3]), [1], [0]),
        (cones.SecondOrder(3), np.float32([5, 3, 4]), [9, 0, 0], [0.5, 0.3, 0.4]),
        (CONE, np.float32([5, np.inf, 3, 4]), [1, 0, 0, 0], [4.5, np.inf, 2.7, 3.6]),
    ],
)
def test_known_steps(cone, params, grads, expected):
    new = one_step(cone, params, jnp.asarray(grads, jnp.bfloat16))
    assert cone.contains(new)
    assert_close(new, np.array(expected), 1e-6)


class Ray(cones.Cone):
    dim = 2

    def project(self, s):
        return jnp.array([0.6, 0.8], s.dtype) * jnp.maximum(0.6 * s[0] + 0.8 * s[1], 0)


FLOATS = ["bfloat16", "float16", "float32", "float64"]
SAMPLED = [
    ("bfloat16", "bfloat16"),
    ("float32", "bfloat16"),
    ("float16", "float32"),
    ("float64", "float64"),
]


@pytest.mark.parametrize(
    ("stored", "stepped"),
    [
        pytest.param(a, b, marks=[] if (a, b) in SAMPLED else pytest.mark.exhaustive)
        for a in FLOATS
        for b in FLOATS
    ],
)
def test_steps_that_nearly_cancel_the_parameters(stored, stepped, rng):
    monotone = cones.MonotoneExtendedSecondOrder(4, 2)
    sloped = cones.ExtendedSecondOrder(3, 2, [0.3, 1, 7])
    cone = cones.Product(
        cones.Zero(1),
        cones.Nonnegative(2),
        sloped,
        sloped.dual,
        monotone,
        monotone.dual,
        Ray(),
    )
    shape = (500, cone.dim)
    params = cone.project(
        rng.standard_normal(shape) * 10 ** rng.uniform(-1, 1, shape) + 1
    ).astype(stored)
    left = rng.standard_normal(shape) * float(jnp.finfo(stored).eps) ** rng.uniform(
        0, 1.1, (500, 1)
    )
    grads = (np.float64(params) - left).astype(stepped)
    new = jax.jit(one_step)(cone, params, grads)
    assert new.dtype == stored and cone.contains(new).all()
    error = np.float64(new) - cone.project(np.float64(params) - np.float64(grads))
    size = np.abs(np.float64(params)).max(axis=1, keepdims=True) + np.abs(left).max(
        axis=1, keepdims=True
    )
    assert (np.abs(error)[:, :-2] <= 8 * float(jnp.finfo(stored).eps) * size).all()


def test_the_columns_of_a_kernel():
    params = {"kernel": np.tile(np.concatenate(B), (3, 1)).T, "bias": np.concatenate(B)}
    new = one_step(CONE, params, jax.tree.map(np.zeros_like, params), axis=0)
    assert_close((*new["kernel"].T, new["bias"]), [np.concatenate(PROJECTED_B)] * 4)


def test_a_frozen_leaf_is_left_alone():
    params = {"a": -np.ones(2), "b": {"c": -np.ones(2)}}
    orthant = cones.Nonnegative(2)
    inner = optax.chain(optax.sgd(1.0), keep_params_in({"a": orthant, "b": {"c": orthant}}))
    for optimizer in (
        optax.partition({0: inner, 1: optax.set_to_zero()}, {"a": 0, "b": 1}),
        optax.selective_transform(inner, freeze_mask={"a": False, "b": {"c": True}}),
    ):
        updates, _ = optimizer.update(
            jax.tree.map(np.abs, params), optimizer.init(params), params
        )
        assert_close(optax.apply_updates(params, updates), {"a": 0, "b": {"c": -1}}, 0)


def test_a_frozen_cone_is_a_plain_attribute():
    class InEquinox(eqx.Module):
        s: jax.Array
        cone: cones.Cone

    class InLinen(linen.Module):
        cone: cones.Cone

        def __call__(self, s):
            return self.cone.project(s)

    s = jnp.concatenate(B)
    assert len(jax.tree.leaves(InEquinox(s, FROZEN))) == 1
    results = (
        eqx.filter_jit(lambda m: m.cone.project(m.s))(InEquinox(s, FROZEN)),
        jax.jit(InLinen(FROZEN).apply)({}, s),
    )
    assert_close(results, [np.array([2.8, 7, 0.84, 1.12])] * 2)


def test_a_frozen_cone_in_flax_nnx(nnx):
    class Holder(nnx.Module):
        def __init__(self, s, cone):
            self.s, self.cone = nnx.Param(s), cone

    holder = Holder(jnp.concatenate(B), FROZEN)
    assert len(jax.tree.leaves(holder)) == 1
    projected = nnx.jit(lambda m: m.cone.project(m.s[...]))(holder)
    assert_close(projected, np.array([2.8, 7, 0.84, 1.12]))


def test_smoothing_revives_a_dead_flax_layer(rng, nnx):
    layer = nnx.Linear(16, 40, rngs=nnx.Rngs(0))
    inputs = rng.standard_normal((64, 16), np.float32)

    def gradient(smoothing):
        def loss(layer):
            u = esoc.project(*jnp.split(layer(inputs), [32], axis=1), smoothing=smoothing)[
                1
            ]
            return jnp.mean((u - inputs[:, :8]) ** 2)

        return max(abs(a).max() for a in jax.tree.leaves(nnx.jit(nnx.grad(loss))(layer)))

    assert gradient(None) == 0 and gradient(1.0) > 1e-4


def test_errors():
    params = {"a": np.ones(3)}
    for cone, arguments, message in [
        (CONE, (params, ()), "params is None"),
        (CONE, (params, (), params), "params/a has shape"),
        ({"z": CONE}, (params, (), params), "entry at z"),
    ]:
        with pytest.raises(ValueError, match=message):
            keep_params_in(cone).update(*arguments)
    with pytest.raises(TypeError, match="is a str"):
        keep_params_in({"a": "soc"})


@pytest.mark.parametrize("precision", [jnp.float32, jnp.bfloat16])
def test_flax(precision, data, nnx):
    class Model(nnx.Module):
        def __init__(self, rngs):
            self.hidden = nnx.Linear(3, 16, dtype=precision, rngs=rngs)
            self.last = nnx.Linear(16, 4, dtype=precision, rngs=rngs)

        def __call__(self, inputs):
            return constrained(self.last(nnx.gelu(self.hidden(inputs))))

    model, (inputs, targets) = Model(nnx.Rngs(0)), data
    keep = keep_params_in({"last": {"bias": CONE}})
    optimizer = nnx.Optimizer(model, optax.chain(optax.adam(0.02), keep), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda m: jnp.mean((m(inputs) - targets) ** 2))(
            model
        )
        optimizer.update(model, grads)
        return loss

    losses = [step(model, optimizer) for _ in range(150)]
    assert losses[-1] < losses[0] / 20
    assert model(inputs).dtype == precision and CONE.contains(model(9 * inputs)).all()
    assert CONE.contains(model.last.bias[...])


def test_equinox(data):
    model = eqx.nn.MLP(3, 4, 16, 1, dtype=jnp.float32, key=jax.random.key(0))
    inputs, targets = data
    free = jax.tree.map(lambda _: None, model)
    spec = eqx.tree_at(lambda m: m.layers[1].bias, free, CONE, is_leaf=lambda a: a is None)
    optimizer = optax.chain(optax.adam(0.02), keep_params_in(spec))

    def predict(model, inputs):
        return jax.vmap(lambda row: constrained(model(row)))(inputs)

    @eqx.filter_jit
    def step(model, state):
        loss, grads = eqx.filter_value_and_grad(
            lambda m: jnp.mean((predict(m, inputs) - targets) ** 2)
        )(model)
        updates, state = optimizer.update(grads, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state, loss

    state, losses = optimizer.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(150):
        model, state, loss = step(model, state)
        losses.append(loss)
    assert losses[-1] < losses[0] / 20
    assert CONE.contains(predict(model, 9 * inputs)).all() and CONE.contains(
        model.layers[1].bias
    )


def settle(optimizer, params):
    """Minimizes ½‖s - (0, 7, 3, 4)‖², whose optimum in the cone is (2.5, 7, 1.5, 2)."""

    def step(carry, _):
        params, state = carry
        gradient = getattr(params, "fast", params) - jnp.array([0.0, 7, 3, 4])
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=3000)[0]


PLAIN = cones.ExtendedSecondOrder(2, 2)
START = np.array([1, 1, 0.1, 0.1])
OPTIMUM = [2.5, 7, 1.5, 2]


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.loops
def test_the_manuals_recipe_for_schedule_free():
    keep = manual_function(
        "optimizer-reference.md",
        "keep_iterate_in",
        optax=optax,
        keep_params_in=keep_params_in,
    )
    optimizer = optax.contrib.schedule_free(optax.chain(optax.sgd(0.1), keep(PLAIN)), 0.1)
    params, state = settle(optimizer, START)
    average = optax.contrib.schedule_free_eval_params(state, params)
    assert_close((params, average), (np.array(OPTIMUM),) * 2, 1e-3)
    assert PLAIN.contains(state.z) and PLAIN.distance(average) < 1e-6


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.loops
def test_lookahead_around_a_projected_optimizer():
    optimizer = optax.lookahead(optax.chain(optax.sgd(0.1), keep_params_in(PLAIN)), 5, 0.5)
    params, _ = settle(optimizer, optax.LookaheadParams.init_synced(jnp.asarray(START)))
    assert_close(params, (np.array(OPTIMUM),) * 2, 1e-6)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(
    "name", ["dog", "dowg", "cocob", "mechanize", "prodigy", "dadapt_adamw"]
)
@pytest.mark.loops
def test_which_optimizers_settle_as_the_manual_says(name):
    optimizer = getattr(optax.contrib, name)(*[optax.sgd(1.0)] * (name == "mechanize"))
    params, _ = settle(optax.chain(optimizer, keep_params_in(PLAIN)), START)
    assert np.allclose(params, OPTIMUM, atol=1e-3) == (name in ("dog", "dowg"))
