"""Gives a user's function exact matrix products.

By default a GPU or TPU rounds the factors of a float32 product to 10 bits or fewer. No
solver reaches its tolerance on such an operator, which is not even linear. JAX's setting
comes too late for a function that has been traced already, as Lineax's operators have.
"""

from typing import Any

from jax import lax
from jax.extend import core
from jax.extend.core.primitives import conv_general_dilated_p, dot_general_p

_HIGHEST = (lax.Precision.HIGHEST,) * 2


def _in_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    old = equation.params
    new = {name: at_highest_precision(value) for name, value in old.items()}
    is_product = equation.primitive in (dot_general_p, conv_general_dilated_p)
    if is_product and old["precision"] != _HIGHEST:
        new["precision"] = _HIGHEST
    is_same = all(new[name] is old[name] for name in old)
    return equation if is_same else equation.replace(params=new)


def at_highest_precision(value: Any) -> Any:
    """For a jaxpr, or a parameter that may hold some. Only what changes is copied."""
    if isinstance(value, core.Jaxpr):
        equations = list(map(_in_equation, value.eqns))
        is_same = all(a is b for a, b in zip(equations, value.eqns, strict=True))
        return value if is_same else value.replace(eqns=equations)
    if hasattr(value, "eqns"):  # a closed jaxpr, in a JAX that tells the two apart
        jaxpr = at_highest_precision(value.jaxpr)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    if isinstance(value, tuple):  # such as the branches of a `cond`
        parts = tuple(map(at_highest_precision, value))
        is_same = all(a is b for a, b in zip(parts, value, strict=True))
        return value if is_same else getattr(value, "_make", tuple)(parts)
    return value
