"""Has the CPU stand in for a GPU. Each context replaces one thing that differs."""

from contextlib import contextmanager
from functools import cache, partial
from unittest import mock

import jax

from esoc_jax._backends import pallas, xla

from .compiler import compile_kernel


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
