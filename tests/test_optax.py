"""The projection as a layer, and as a step of Optax, with Flax NNX and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from reference import PROJECTED_B, B, assert_close

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.optax import keep_params_in

pytestmark = pytest.mark.usefixtures("standard_promotion")
QUICK_COMPILE = True
CONE = cones.ExtendedSecondOrder(2, 2)


@pytest.fixture
def data(rng):
    inputs = rng.standard_normal((128, 3)).astype(np.float32)
    return inputs, CONE.project(inputs @ rng.standard_normal((3, 4)).astype(np.float32) + 1)


def constrained(features):
    return jnp.concatenate(esoc.project(features[..., :2], features[..., 2:]), axis=-1)


def test_projected_descent_finds_the_projection():
    optimizer, target = (
        optax.chain(optax.sgd(0.5), keep_params_in(CONE)),
        np.concatenate(B),
    )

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
def test_flax(precision, data):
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
