"""Settings that end before lowering, stored programs, and a JAX whose insides moved."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from reference import assert_close, mixed_points, run_python

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax._base.moved import warn_moved
from esoc_jax._dispatch import context

pytestmark = pytest.mark.usefixtures("on_cpu")


def by_rows():
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Auto,), devices=jax.devices("cpu"))
    return NamedSharding(mesh, P("rows"))


def several_things(implementation, z, w):
    options = {"implementation": implementation}
    monotone = cones.MonotoneExtendedSecondOrder(2, 1, **options)
    return (
        *esoc.project(z, w, slopes=1.5, **options),
        *esoc.project_dual(z, w, smoothing=0.1, **options),
        esoc.distance(z, w, **options),
        esoc.solve_multiplier(z, w).threshold,
        monotone.project(w),
    )


@pytest.mark.parametrize(("name", "sharded"), [("xla", False), (None, True)])
def test_float64_inside_a_jitted_function(name, sharded, rng):
    """The differences from float32 would be zero if anything were computed in it."""

    @jax.jit
    def digits_past_float32(z, w):
        with jax.enable_x64(True):
            point = z.astype(float), w.astype(float)
            results = jax.tree.leaves(jax.jvp(partial(several_things, name), point, point))
            total = sum(a.reshape(len(z), -1).sum(axis=1) for a in results)
            return total.astype(z.dtype), (total * 2**30 % 1).astype(z.dtype)

    point = mixed_points(rng, 8, 9, 3, np.float32)
    expected = digits_past_float32(*point)
    with jax.enable_x64(False):
        point = jax.device_put(point, by_rows()) if sharded else point
        value = digits_past_float32(*point)
    assert_close(value, expected, 1e-4)
    assert np.ptp(np.asarray(value[1])) > 0.1


def test_the_older_partitioner():
    code = """
import jax, numpy as np, esoc_jax as esoc
jax.config.update("jax_num_cpu_devices", 2)
if "jax_use_shardy_partitioner" in jax.config.values:
    jax.config.update("jax_use_shardy_partitioner", False)
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices("cpu"), "a"), jax.P("a"))
z = jax.device_put(np.zeros((4, 9), "f4"), rows)
program = jax.jit(esoc.project).lower(z, z + 10).compile()
x, u = program(z, z + 10)
assert np.allclose(x, 3) and x.sharding.is_equivalent_to(rows, 2)
assert "all-gather" not in program.as_text()
"""
    status, output = run_python(code)
    assert status == 0, output


@pytest.mark.usefixtures("however_tiny")  # it is the kernel that must be found
def test_a_stored_executable_runs_in_a_new_process(tmp_path):
    from jax.experimental.serialize_executable import serialize

    z = np.float32([0])
    stored = serialize(jax.jit(esoc.project).lower(z, z).compile())
    (tmp_path / "program").write_bytes(stored[0])
    code = f"""
import jax, numpy as np, esoc_jax
from jax.experimental.serialize_executable import deserialize_and_load
trees = map(jax.tree.structure, [((0, 0), {{}}), (0, 0)])
program = deserialize_and_load(open({str(tmp_path / "program")!r}, "rb").read(), *trees)
print(*program(np.float32([0]), np.float32([4])))
"""
    assert run_python(code) == (0, "[2.] [2.]\n")


def test_an_export_takes_cones_and_returns_the_librarys_objects(rng):
    sloped = cones.ExtendedSecondOrder(2, 1, [2.0, 1.0])
    cone = cones.Product(sloped.dual, cones.Zero(1), sloped.frozen(), cones.SecondOrder(2))

    def function(cone, s):
        return cone.project(s), esoc.jacobian(s[:2], s[2:]), esoc.solve_multiplier(s, s)

    s = rng.standard_normal(cone.dim)
    stored = jax.export.export(jax.jit(function))(cone, s).serialize()
    doubled = jax.tree.map(lambda a: 2 * a, cone)
    projected, J, root = jax.export.deserialize(stored).call(doubled, s)
    assert_close((projected, root), function(doubled, s)[::2])
    assert_close(J.mv(s[:2], s[2:]), esoc.project(s[:2], s[2:]))


class Without:
    """An object of JAX's, less one field at any depth."""

    def __init__(self, inner, missing):
        self.inner, self.missing = inner, missing

    def __getattr__(self, name):
        if name == self.missing:
            raise AttributeError(name)
        value = getattr(self.inner, name)
        nested = name in ("module_context", "lowering_parameters")
        return Without(value, self.missing) if nested else value

    def replace(self, **fields):
        return self.__getattr__("replace")(**fields)


@pytest.mark.parametrize(
    "field", ["module_context", "for_export", "axis_context", "backend", "replace"]
)
def test_a_missing_field_of_the_lowering_context_changes_no_answer(field, monkeypatch, rng):
    def unwrapped(result):
        return result.inner if isinstance(result, Without) else result

    for name in ("may_be_exporting", "for_custom_partitioning", "with_input_types"):
        read = getattr(context, name)
        monkeypatch.setattr(
            context,
            name,
            lambda ctx, *rest, read=read: unwrapped(read(Without(ctx, field), *rest)),
        )
    z, w = jnp.zeros((8, 9)), np.tile([6.0, 8.0], (8, 1))
    point = jax.device_put((z, w), by_rows())
    warn_moved.cache_clear()
    with pytest.warns(RuntimeWarning, match="esoc-jax cannot read") as caught:
        program = jax.jit(lambda z, w: esoc.project(z, w)).lower(*point)
    assert len({str(each.message) for each in caught}) == len(caught)
    jax.jit(lambda z, w: esoc.project_dual(z, w)).lower(*point)  # which warns no more
    assert "CustomSPMDPartitioning" not in program.as_text()
    assert_close(program.compile()(*point), (1, w / 10))
