"""Overrules the interior point method's choice of implementation, and of algebra."""

from contextlib import contextmanager
from unittest import mock

import jax

from esoc_jax._backends import native

ALGEBRAS = "chosen", "dense", "sparse"  # as ForcedAlgebra in plan.h
_is_in_jax = jax.make_user_context(False)  # JAX keeps the programs of each value apart


@contextmanager
def in_jax():
    """The projections stay in C++, which saves most of the time to compile."""
    path = "esoc_jax.solvers._conic.methods.native.InKernel.is_suited"
    with mock.patch(path, lambda *_: False), _is_in_jax(True):
        yield


@contextmanager
def algebra(name):
    """Wait for the results within the block."""
    native.load().EsocForceAlgebra(ALGEBRAS.index(name))
    try:
        yield
    finally:
        native.load().EsocForceAlgebra(0)
