"""A problem with all that a loop in JAX needs in order to judge its iterates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._base.shapes import Scalar
from ...cones import Cone
from .equilibration import Scaling, equilibrate
from .problem import Problem
from .rule import Rule


class Posed(NamedTuple):
    problem: Problem
    scaling: Scaling
    cone: Cone  # of all `scaling.rows * s`
    rule: Rule

    @classmethod
    def of(cls, problem: Problem, tolerance: Scalar, dtype: np.dtype) -> "Posed":
        """`dtype` is that of the user's data."""
        scaling = equilibrate(problem, float(jnp.finfo(dtype).eps))
        cone = problem.cone._rescaled(scaling.rows)
        return cls(problem, scaling, cone, Rule.of(problem, tolerance, dtype))
