"""What was stored with a release still opens."""

import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import JACOBIAN_AT_B, assert_close, run_python
from stored import make_scales
from stored.make import checkpoint, objects
from stored.make_derivatives import POINT, exported, frozen_cone, jacobians_with_options

import esoc_jax as esoc

FOLDER = Path(__file__).parent


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_pickles_and_checkpoints(version):
    stored, checkpoints, projections = load(f"version_{version}")[:3]
    for old, new, leaves in zip(stored, objects(), checkpoints, strict=True):
        assert jax.tree.structure(old) == jax.tree.structure(new)
        assert checkpoint(old) == leaves and list(checkpoint(new)) == list(leaves)
        assert list(map(np.shape, jax.tree.leaves(new))) == list(
            map(np.shape, leaves.values())
        )
    for cone, expected in zip(stored, projections, strict=False):
        assert_close(
            cone.project(np.cos(np.arange(cone.dim, dtype="f4"))), np.array(expected), 1e-6
        )
    assert stored[7].success and stored[8].success


@pytest.mark.parametrize("version", [1, 2, 3])
def test_jacobians_and_functions(version):
    stored, fresh = load(f"derivatives_{version}"), esoc.jacobian(*POINT)
    assert_close(stored["jacobian"].as_matrix(), JACOBIAN_AT_B, 1e-6)
    assert jax.tree.structure(stored["jacobian"]) == jax.tree.structure(fresh)
    assert list(checkpoint(stored["jacobian"])) == list(checkpoint(fresh))
    current = esoc.project, esoc.contains, esoc.jacobian, esoc.solve_multiplier
    assert stored["functions"] == current


def test_jacobians_with_an_axis_and_smoothing():
    stored, products = load("derivatives_3")["with options"]
    fresh, tangent = jacobians_with_options()
    assert jax.tree.structure(stored) == jax.tree.structure(fresh)
    assert list(checkpoint(stored)) == list(checkpoint(fresh))
    assert_close([each.mv(*tangent) for each in stored], products, 1e-5)


@pytest.mark.parametrize("version", [2, 3])
def test_a_frozen_cone_and_an_export(version):
    stored = load(f"derivatives_{version}")
    assert stored["frozen"] == frozen_cone()
    arguments = frozen_cone(), esoc.jacobian(*POINT), np.concatenate(POINT)
    *values, jacobian = jax.export.deserialize(bytearray(stored["export"])).call(*arguments)
    assert_close(values, exported(*arguments)[:2], 1e-6)
    assert_close(jacobian.as_matrix(), JACOBIAN_AT_B, 1e-6)


@pytest.mark.usefixtures("on_cpu")
def test_scales():
    stored, expected, export = load("scales_4")
    with jax.enable_x64(False):
        assert jax.tree.structure(stored) == jax.tree.structure(make_scales.objects())
        assert_close(make_scales.results(*stored), expected, 1e-5)
        assert_close(
            jax.export.deserialize(bytearray(export)).call(*stored), expected, 1e-5
        )


def test_a_pickle_is_the_first_thing_to_import_the_library():
    paths = list(map(str, sorted(FOLDER.glob("derivatives_*.pickle"))))
    code = f"import pickle\nfor path in {paths}: pickle.load(open(path, 'rb'))"
    assert run_python(code) == (0, "")


def test_a_new_jacobian_names_only_its_format():
    jacobians = [esoc.jacobian(*POINT), *make_scales.objects()[1]]
    text = pickle.dumps(jax.device_get(jacobians), protocol=0).decode("latin-1")
    modules = set(re.findall(r"^.*?(esoc_jax[.\w]*)$", text, re.MULTILINE))
    assert modules == {"esoc_jax._jacobian", "esoc_jax._stored.jacobians"}
