"""Every public operation, beside its answer from `plain.py`.

Both take the point and the options by name. The library's also takes the axis, and p.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from combinations import plain

import esoc_jax as esoc
from esoc_jax import cones
from esoc_jax.optax import keep_params_in

STEP = 1e-4  # of finite differences


class Operation(NamedTuple):
    call: Callable
    answer: Callable
    options: tuple = ("slopes", "scales")
    gives: str = "entries"  # or "numbers" or "truths", with one for each row
    is_cone: bool = False  # it takes packed vectors, and its slopes always lie last
    orders: int = 2  # how often it is differentiated here
    has_axis: bool = True


def _function(function):
    return lambda z, w, p, **options: function(z, w, **options)


def _decomposition(z, w, **options):
    return *plain.project(z, w, **options), *plain.project_dual(-z, -w, **options)


def _distance(z, w, **options):
    x, u = plain.project(z, w, **options)
    return np.hypot(plain.length(x - z), plain.length(u - w))[..., 0]


def _tangent(z, w):
    return z * z, abs(w)


def _jacobian_product(z, w, tangent=None, **options):
    dz, dw = (STEP * a for a in tangent or _tangent(z, w))
    ends = (
        plain.project(z + dz, w + dw, **options),
        plain.project(z - dz, w - dw, **options),
    )
    return [(after - before) / (2 * STEP) for after, before in zip(*ends, strict=True)]


class Unapplied(NamedTuple):
    """A Jacobian that leaves the transformation before it is applied."""

    matrix: object
    tangent: tuple


def _unapplied(z, w, p, **options):
    tangent = _tangent(*esoc.project(z, w, **options))  # which has every batch axis
    return Unapplied(esoc.jacobian(z, w, **options), tangent)


def _unapplied_product(z, w, **options):
    return _jacobian_product(z, w, _tangent(*plain.project(z, w, **options)), **options)


def applied(result):
    return result.matrix.mv(*result.tangent) if isinstance(result, Unapplied) else result


def _joined(answer):
    return lambda z, w, **options: np.concatenate(answer(z, w, **options), axis=-1)


def _on_cone(make, method, answer, **traits):
    def call(s, p, axis, **options):
        of_call = {k: options.pop(k) for k in ("weights", "smoothing") if k in options}
        cone = make(p, s.shape[axis] - p, **options)
        if of_call:
            return cone.project(s, axis=axis, **of_call)
        return (
            method(cone, s, axis)
            if callable(method)
            else getattr(cone, method)(s, axis=axis)
        )

    return Operation(call, answer, is_cone=True, **traits)


def _optimizer_step(cone, s, axis):
    updates, _ = keep_params_in(cone, axis=axis).update(-s / 2, optax.EmptyState(), s)
    return optax.apply_updates(s, updates)


def _halved(answer):
    return lambda z, w, **options: answer(z / 2, w / 2, **options)


def _product(p, q, **options):
    extended = cones.ExtendedSecondOrder(p, q // 2, **options)
    return cones.Product(extended, cones.Zero(0), cones.Nonnegative(q - q // 2))


def _in_product(z, w, **options):
    w, rest = np.split(w, [w.shape[-1] // 2], axis=-1)
    x, u = plain.project(z, np.append(w, 1e-30 + 0 * z[..., :1], axis=-1), **options)
    return x, u[..., :-1], np.maximum(rest, 0)


def _weighted(z, w, **options):
    return (plain.project_weighted if "weights" in options else plain.project)(
        z, w, **options
    )


def _second_order(z, w):
    return plain.project(z[..., :1], np.append(z[..., 1:], w, axis=-1))


def _monotone_dual(z, w):
    x, u = plain.project_monotone(-z, -w)
    return z + x, w + u


Extended, Monotone = cones.ExtendedSecondOrder, cones.MonotoneExtendedSecondOrder
SMOOTH = ("slopes", "scales", "smoothing")
OPERATIONS = {
    "project": Operation(_function(esoc.project), plain.project, SMOOTH),
    "project_dual": Operation(_function(esoc.project_dual), plain.project_dual, SMOOTH),
    "decompose": Operation(_function(esoc.decompose), _decomposition, SMOOTH),
    "project_bounded": Operation(
        _function(esoc.project_bounded), plain.project, ("slopes", "bounds")
    ),
    "distance": Operation(_function(esoc.distance), _distance, gives="numbers"),
    "contains": Operation(
        _function(esoc.contains), plain.contains, gives="truths", orders=0
    ),
    "contains_dual": Operation(
        _function(esoc.contains_dual), plain.contains_dual, gives="truths", orders=0
    ),
    "jacobian": Operation(
        lambda z, w, p, **options: esoc.jacobian(z, w, **options).mv(*_tangent(z, w)),
        _jacobian_product,
        SMOOTH,
        orders=1,
    ),
    "jacobian, applied outside": Operation(
        _unapplied, _unapplied_product, SMOOTH, orders=0
    ),
    "solve_multiplier": Operation(
        lambda z, w, p, axis, **options: esoc.solve_multiplier(z, w, **options).threshold,
        lambda z, w, **options: plain.length(plain.project(z, w, **options)[1])[..., 0],
        gives="numbers",
        has_axis=False,
        options=("slopes",),
    ),
    "cone": _on_cone(Extended, "project", _joined(_weighted), options=(*SMOOTH, "weights")),
    "dual cone": _on_cone(
        lambda *a, **k: Extended(*a, **k).dual,
        "project",
        _joined(plain.project_dual),
        options=SMOOTH,
    ),
    "cone's distance": _on_cone(Extended, "distance", _distance, gives="numbers"),
    "cone's contains": _on_cone(
        Extended, "contains", plain.contains, gives="truths", orders=0
    ),
    "second order cone": _on_cone(
        lambda p, q: cones.SecondOrder(p + q), "project", _joined(_second_order), options=()
    ),
    "frozen cone": _on_cone(
        lambda p, q: Extended(p, q, np.full(p, 0.75)).frozen(),
        "project",
        _joined(lambda z, w: plain.project(z, w, 0.75)),
        options=(),
    ),
    "monotone cone": _on_cone(
        Monotone, "project", _joined(plain.project_monotone), options=()
    ),
    "monotone dual": _on_cone(
        lambda p, q: Monotone(p, q).dual, "project", _joined(_monotone_dual), options=()
    ),
    "product": _on_cone(_product, "project", _joined(_in_product), options=("slopes",)),
    "optimizer": _on_cone(Extended, _optimizer_step, _joined(_halved(plain.project))),
    "monotone optimizer": _on_cone(
        Monotone, _optimizer_step, _joined(_halved(plain.project_monotone)), options=()
    ),
}


def leaves(result):
    return jax.tree.leaves(applied(result))
