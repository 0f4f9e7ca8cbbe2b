"""A training step on the digits, compiled for four GPUs on each kind of mesh.

The data is the UCI set by Alpaydin and Kaynak that scikit-learn ships.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator.compiler import compile_traced, described_gpus
from problems.meshes import COLLECTIVE, Spread
from reference import assert_close, worst_error
from sklearn.datasets import load_digits

import esoc_jax as esoc

pytestmark = [
    pytest.mark.needs("emulator"),
    pytest.mark.usefixtures("on_cpu", "passing_probe"),
]
P, Q, ROWS = 10, 6, 1796


@pytest.mark.parametrize(
    "style", ["automatic", "automatic, current", "explicit", "shard_map", "pmap"]
)
def test_digits(style, rng):
    digits = load_digits()
    pixels, labels = np.float32(digits.data[:ROWS] / 16), np.eye(P)[digits.target[:ROWS]]
    weights = np.float32(rng.standard_normal((64, P + Q)))
    spread = Spread(style, described_gpus(4))
    layer = spread.over_rows(lambda s: esoc.project(s[:, :P], s[:, P:]))

    def loss(weights, pixels, labels):
        x, u = layer(pixels @ weights)
        return jnp.sum(jnp.square(x - labels)) + jnp.sum(jnp.square(u))

    types = spread.types(pixels, np.float32(labels))
    shared = jax.ShapeDtypeStruct(weights.shape, weights.dtype, sharding=spread.shared)
    with spread.current():
        step = compile_traced(jax.jit(jax.value_and_grad(loss)).trace(shared, *types))
    assert len(step.kernels) == step.hlo.count('"mosaic_gpu_v2"') == 2 and not step.loops
    assert set(re.findall(COLLECTIVE, step.hlo)) == {"all-reduce"}
    summed = "".join(re.findall(r" = (.*) all-reduce(?:-start)?\(", step.hlo))
    shapes = re.findall(r"f32\[([\d,]*)\]", summed)
    sizes = [np.prod([int(k) for k in each.split(",") if k]) for each in shapes]
    assert sum(sizes) == weights.size + 1

    backward, forward = sorted(step.kernels, key=lambda kernel: kernel.ptx.count("bra"))
    for s, wanted in zip(np.split(pixels @ weights, 4), np.split(labels, 4), strict=True):
        point = z, w = s[:, :P], s[:, P:]
        ((x, u), active_set), _ = forward.run(point, (point, [z[:, :1]] * 2))
        assert worst_error(z[::9], w[::9], (x[::9], u[::9])) <= 8
        cotangent = np.float32(2 * (x - wanted)), 2 * u
        pulled, _ = backward.run((point, active_set, cotangent), point)
        ahead, behind = (
            esoc.project(
                *(a + h * np.float64(d) for a, d in zip(point, cotangent, strict=True))
            )
            for h in (1e-8, -1e-8)
        )
        assert_close((x, u), ahead, 1e-5)
        assert_close(
            pulled, [(a - b) / 2e-8 for a, b in zip(ahead, behind, strict=True)], 2e-5
        )
