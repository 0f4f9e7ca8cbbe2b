"""Turns a case into arrays, a JAX function of them, and the answer that it should give.

Each array's axes have names: m and n for the batch, and r for the entries of a row.
"""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from combinations.choices import MAPPED, MESHES, SHAPES
from combinations.operations import OPERATIONS, STEP, leaves
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from reference import mixed_points

ARGUMENTS = {
    "point": ("z", "w", "s"),
    "slopes": ("slopes",),
    "smoothing": ("smoothing",),
    "scales": ("scales",),
    "weights": ("weights",),
    "bounds": ("lower", "upper", "max_norm"),
}
# The range of each option, and whether it has a number for each entry.
_RANGES = {
    "slopes": (0.5, 1.5, "r"),
    "scales": (0.4, 2, "r"),
    "weights": (0.3, 3, "r"),
    "smoothing": (0.3, 1, ""),
    "lower": (-0.5, 1, "r"),
    "upper": (1.2, 4, "r"),
    "max_norm": (0.3, 3, ""),
}


def _moved(a, names, wanted):
    return np.einsum(f"{names}->{wanted}", a)


class Program:
    def __init__(self, case, seed=0):
        self.case, self.operation = case, OPERATIONS[case.operation]
        self.rng = np.random.default_rng(seed)
        m, n, self.p, self.q = SHAPES[case.shape]
        self.sizes = {} if m is None else {"m": m, "n": n}
        self.layout = "".join(k for k in case.layout if k in (*self.sizes, "r"))
        self.mapped = MAPPED.get(case.transformation, "")
        self.inner = "".join(k for k in self.layout if k not in self.mapped)
        self.names, self.arrays = {}, {}
        self._draw_point(self.q)
        for argument, members in ARGUMENTS.items():
            for name in members if getattr(case, argument, "absent") != "absent" else ():
                self._draw_option(name, getattr(case, argument))
        self.moving = [name for name in ARGUMENTS[case.argument] if name in self.arrays]
        self.directions = {name: self._like(self.arrays[name]) for name in self.moving}
        kinds = {"explicit": "EE", "explicit, split rows": "EE", "half explicit": "EA"}
        types = {"E": AxisType.Explicit, "A": AxisType.Auto}
        self.mesh = Mesh(
            np.reshape(jax.devices("cpu"), (2, 2)),
            ("a", "b"),
            tuple(map(types.get, kinds.get(case.transformation, "AA"))),
        )

    def _like(self, a):
        return self.rng.uniform(-1, 1, a.shape).astype(a.dtype)

    def _add(self, name, a, names, wanted):
        self.names[name] = "".join(k for k in wanted if k in names)
        self.arrays[name] = _moved(a, names, self.names[name]).astype(self.case.dtype)

    def _draw_point(self, q):
        sizes = {} if self.case.shape == "one point" else self.sizes
        count = int(np.prod([*sizes.values()], dtype=int))
        rows = self.rng.permutation(16)[:count]
        z, w = (
            a[rows].reshape(*sizes.values(), -1)
            for a in mixed_points(self.rng, 16, self.p, q)
        )
        point = (
            {"s": np.append(z, w, axis=-1)} if self.operation.is_cone else {"z": z, "w": w}
        )
        for name, a in point.items():
            self._add(name, a, "".join(sizes) + "r", self.layout)

    def _draw_option(self, name, form):
        low, high, entries = _RANGES[name]
        width = {"scales": self.q, "weights": self.p + self.q}.get(name, self.p)
        lies_last = self.operation.is_cone and name in ("slopes", "scales")
        batch = {"shared": "", "by map": "m", "by row": self.sizes}[form]
        sizes = {k: self.sizes[k] for k in batch} | {k: width for k in entries}
        a = self.rng.uniform(low, high, tuple(sizes.values()))
        self._add(name, a, "".join(sizes), "mnr" if lies_last else self.layout)

    # The function under test.

    def _axis(self):
        """Counted from the front if the row comes first, and otherwise from the end."""
        if self.layout[0] == "r" and self.case.layout == "rmn":
            return 0
        is_vector = self.case.shape == "one point" and not any(
            len(set(names) - set(self.mapped)) > 1 and "r" in names
            for names in self.names.values()
        )
        place = self.inner.index("r")
        return (
            place if is_vector and place < len(self.inner) - 1 else place - len(self.inner)
        )

    @property
    def result_names(self):
        names = self.mapped + self.inner
        return names if self.operation.gives == "entries" else names.replace("r", "")

    def spec(self, names, shape):
        second = "r" if self.case.transformation == "explicit, split rows" else "n"
        over = {"m": "a", second: "b"}
        return P(
            *(
                None if size % 2 else over.get(k)
                for k, size in zip(names, shape, strict=True)
            )
        )

    def sharding(self, name):
        if self.case.transformation not in MESHES:
            return None
        return NamedSharding(
            self.mesh, self.spec(self.names[name], self.arrays[name].shape)
        )

    def context(self):
        return (
            jax.set_mesh(self.mesh)
            if "explicit" in self.case.transformation
            else nullcontext()
        )

    def value(self, arrays):
        def function(arrays):
            return self.operation.call(**arrays, p=self.p, axis=self._axis())

        if self.case.transformation == "shard_map":
            shape = [self.sizes.get(k, 1) for k in self.result_names]
            return jax.shard_map(
                lambda arrays: leaves(function(arrays)),
                mesh=self.mesh,
                in_specs=({name: self.sharding(name).spec for name in arrays},),
                out_specs=self.spec(self.result_names, shape),
            )(arrays)
        for i, k in reversed(list(enumerate(self.mapped))):
            left = {
                name: [each for each in names if each not in self.mapped[:i]]
                for name, names in self.names.items()
            }
            axes = {
                name: each.index(k) if k in each else None for name, each in left.items()
            }
            function = jax.vmap(function, (axes,))
        return leaves(function(arrays))

    def __call__(self, arrays, directions):
        """The value, and then the derivative that the case asks for."""
        start = {name: arrays[name] for name in self.moving}

        def value(moved):
            return self.value(arrays | moved)

        def pulled(moved):
            results, pull = jax.vjp(value, moved)
            return results, pull([jnp.cos(a) for a in results])[0]

        if self.case.derivative == "value":
            return value(start), None
        if self.case.derivative == "jvp":
            return jax.jvp(value, (start,), (directions,))
        if self.case.derivative == "vjp":
            return pulled(start)
        (results, _), (_, change) = jax.jvp(pulled, (start,), (directions,))
        return results, change

    def inputs(self, make):
        """`make(array, sharding)` for each array, and for each direction."""
        return [
            {name: make(a, self.sharding(name)) for name, a in each.items()}
            for each in (self.arrays, self.directions)
        ]

    # What it should give.

    def answer(self, *moves):
        """After each move, which is a distance and the directions."""
        arrays = {}
        for name, a in self.arrays.items():
            a = np.float64(a) + sum(k * np.float64(each.get(name, 0)) for k, each in moves)
            names = self.names[name]
            a = _moved(a, names, "".join(sorted(names)))
            a = a if "r" in names else a[..., None]
            a = a[:, None] if "m" in names and "n" not in names else a
            arrays[name] = np.broadcast_to(a, (*self.sizes.values(), a.shape[-1]))
        if "s" in arrays:
            arrays["z"], arrays["w"] = np.split(arrays.pop("s"), [self.p], axis=-1)
        if self.operation.gives == "truths":
            arrays["rtol"] = 2 * float(jnp.finfo(self.case.dtype).eps)
        names = "".join(sorted(self.result_names))
        results = jax.tree.leaves(self.operation.answer(**arrays))
        return [_moved(a, names, self.result_names) for a in results]

    def differences(self, probe, step=STEP):
        """The change along the directions; or that of Σ sin(results) along the probe."""
        along = self.directions
        if self.case.derivative == "jvp":
            ends = (self.answer((sign * step, along)) for sign in (1, -1))
            return [
                (after - before) / (2 * step) for after, before in zip(*ends, strict=True)
            ]

        def slope(*moves):
            after, before = (
                sum(np.sin(a).sum() for a in self.answer(*moves, (sign * step, probe)))
                for sign in (1, -1)
            )
            return (after - before) / (2 * step)

        if self.case.derivative == "vjp":
            return [slope()]
        return [(slope((step, along)) - slope((-step, along))) / (2 * step)]

    def probe(self):
        return {name: self._like(a) for name, a in self.directions.items()}
