"""The projection in a weighted norm: times the weights' roots, it is one with scales."""

import jax.numpy as jnp

from .._algorithms import Operands, Operation
from .._algorithms.weights import through_stretched
from .._arguments.alignment import align
from .._arguments.checks import attach_slopes
from .._arguments.scales import attach_scales
from .._base.numerics import widen
from .._base.shapes import Packed
from .derivative import run_differentiably


def project_stretched(operation: Operation, at: Operands, roots: Packed) -> Packed:
    """The operation is elliptic, and the point is packed."""
    (s,), p = at.point, operation.p
    of_x, of_u = jnp.split(1 / roots if operation.negate else roots, [p], axis=-1)
    slopes = of_x if at.slopes is None else jnp.multiply(*align((of_x, at.slopes)))
    scales = 1 / of_u if at.scales is None else jnp.divide(*align((at.scales, of_u)))

    def project(stretched: Packed) -> Packed:
        plain = Operands(*attach_slopes((stretched,), slopes, p), at.smoothing)
        plain = attach_scales(plain, scales, operation.q(at.point))
        return getattr(run_differentiably(operation, plain), operation.part)[0]

    return through_stretched(project, *align((widen(s), roots))).astype(s.dtype)
