"""Overrules the native method's choice of algebra, which it makes when it runs."""

from contextlib import contextmanager

from esoc_jax._backends import native

ALGEBRAS = "chosen", "dense", "sparse"  # as ForcedAlgebra in conic_plan.h


@contextmanager
def algebra(name):
    """Wait for the results within the block."""
    native.load().EsocForceAlgebra(ALGEBRAS.index(name))
    try:
        yield
    finally:
        native.load().EsocForceAlgebra(0)
