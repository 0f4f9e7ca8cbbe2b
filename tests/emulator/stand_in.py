"""Has the CPU stand in for a GPU. Each context replaces one thing that differs."""

import threading
from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace
from unittest import mock

import jax
from jax import lax
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.interpreters import mlir

from esoc_jax._backends import pallas, xla
from esoc_jax._dispatch import choice, context, primitive, probe

from .compiler import CHIP, CHIPS, compile_kernel

_TF32 = 8, 10  # bits of the exponent, and of the fraction
_rounds_products = jax.make_user_context(False)  # JAX keeps each value's programs apart
# XLA runs callbacks side by side, and compiling a kernel patches what the process shares.
_one_at_a_time = threading.Lock()


@contextmanager
def emulated_launches():
    """Each launch is compiled for a GPU and then emulated. Yields a list of their costs."""
    from esoc_jax._backends.pallas.gpu import kernel, products

    launch, costs = kernel.launch, []

    def emulated(emit, inputs, outputs, **sizes):
        given, made = (
            [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in each]
            for each in (inputs, outputs)
        )

        @cache
        def compiled():
            with jax.enable_x64(False):
                return compile_kernel(lambda *a: launch(emit, a, made, **sizes), *given)

        def execute(*arrays):
            with _one_at_a_time:
                results, cost = compiled().run(*arrays, skew=1)
            costs.append(cost)
            return results

        return jax.pure_callback(execute, made, *inputs)

    with (
        mock.patch.object(kernel, "launch", emulated),
        mock.patch.object(products, "launch", emulated),
    ):
        yield costs


@contextmanager
def gpu_kernels():
    """Has "pallas" on the CPU mean the GPU's kernels. Yields a list of their costs."""
    run, serves = pallas.run, pallas.serves
    with (
        mock.patch.object(pallas, "run", lambda op, _, at: run(op, "cuda", at)),
        mock.patch.object(pallas, "serves", lambda op, at, _: serves(op, at, "cuda")),
        emulated_launches() as costs,
    ):
        yield costs


def gpu_formulas():
    """Has "xla" on the CPU take the steps that it takes on an accelerator."""
    run = partial(xla.run, is_ampere_or_later=True)
    return mock.patch.object(xla, "run", lambda op, _, at, **__: run(op, "cuda", at))


@contextmanager
def rounded_products():
    """A float32 product on the CPU keeps 10 bits of each factor, unless told otherwise."""
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules

    exact = rules["cpu"][lax.dot_general_p]

    def lower(ctx, a, b, *, precision, **params):
        is_single = all(each.dtype == "float32" for each in ctx.avals_in)
        if is_single and precision != (lax.Precision.HIGHEST,) * 2:
            a, b = (
                hlo.reduce_precision(each, *map(mlir.i32_attr, _TF32)) for each in (a, b)
            )
        return exact.rule(ctx, a, b, precision=precision, **params)

    with mock.patch.dict(rules["cpu"]), _rounds_products(True):
        mlir.register_lowering(lax.dot_general_p, lower, platform="cpu")
        yield


@contextmanager
def whole_gpu(probes=False):
    """All of the above, with the choices of implementation and method that a GPU gets."""
    from esoc_jax.solvers import _staging

    capability = "{}.{}".format(*CHIPS[CHIP][0])
    gpus = [
        SimpleNamespace(
            compute_capability=capability, device_kind=CHIP, local_hardware_id=0
        )
    ]
    target, passes = _staging.Target, probe.passes

    def as_cuda(platform):
        return "cuda" if platform == "cpu" else platform

    def attached(ctx, *_):
        return () if context.may_be_exporting(ctx) else gpus

    def checked(operation, types, _):
        return passes(operation, types, jax.devices("cpu")[:1])

    def choose(operation, types, platform, ctx):
        return choice.choose(operation, types, as_cuda(platform), ctx)

    with (
        mock.patch.object(primitive, "choose", choose),
        mock.patch.object(
            choice, "unavailable", lambda: {"native": "it runs on CPU only."}
        ),
        mock.patch.object(context, "attached_devices", attached),
        mock.patch.object(context, "target_gpus", attached),
        mock.patch.object(probe, "passes", checked if probes else lambda *_: True),
        mock.patch.object(_staging, "Target", lambda a, **k: target(as_cuda(a), **k)),
        emulated_launches(),
        rounded_products(),
    ):
        yield
