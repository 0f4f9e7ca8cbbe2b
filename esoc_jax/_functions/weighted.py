"""The projection in a weighted norm: times the weights' roots, it is one with scales."""

from dataclasses import replace

import jax.numpy as jnp

from .._algorithms import Operands, Operation
from .._algorithms.elliptic.weights import through_stretched
from .._algorithms.families import family_of
from .._arguments import attach
from .._arguments.alignment import align
from .._base.numerics import widen
from .._base.shapes import Packed
from .derivative import run_differentiably


def project_stretched(operation: Operation, at: Operands, roots: Packed) -> Packed:
    """The point is packed. The operation's family gives way to the one with scales."""
    (s,), p = at.point, operation.p
    of_x, of_u = jnp.split(1 / roots if operation.negate else roots, [p], axis=-1)
    slopes = of_x if at.slopes is None else jnp.multiply(*align((of_x, at.slopes)))
    scales = 1 / of_u if at.scales is None else jnp.divide(*align((at.scales, of_u)))

    def project(stretched: Packed) -> Packed:
        plain = Operands((stretched,), smoothing=at.smoothing)
        plain = attach(plain, p, slopes=slopes, scales=scales)
        solve = replace(operation, family=family_of(plain))
        return getattr(run_differentiably(solve, plain), operation.part)[0]

    return through_stretched(project, *align((widen(s), roots))).astype(s.dtype)
