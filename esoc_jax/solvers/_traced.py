"""A user's function as data: its program, and the arrays that it closes over.

`jax.jit` knows a function by its identity. So it compiles again for a new closure, and
does not notice when an old one's arrays have changed. Tracing on each call mends both.
"""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core


def _describe(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "eqns"):
        return _describe_program(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _describe(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | Array | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return value if isinstance(value, Hashable) else object()  # which equals nothing


def _describe_program(program: Any, with_constants: bool = True) -> Hashable:
    """Equal for two traces that compute the same."""
    jaxpr, numbers = getattr(program, "jaxpr", program), {}  # type: ignore[var-annotated]

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _describe(np.asarray(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameters(equation: core.JaxprEqn) -> Hashable:
        params = equation.params
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # Its rules are new objects each time. They go with the function's own source.
            return _describe(params["call_jaxpr"]), params[
                "call_jaxpr"
            ].jaxpr.debug_info.func_src_info
        return tuple((key, _describe(value)) for key, value in params.items())

    return (
        tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(
            (e.primitive, parameters(e), *map(name, (*e.invars, *e.outvars)))
            for e in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    ), with_constants and _describe(getattr(program, "consts", ()))


class _Program:
    def __init__(self, closed: Any, results: Any) -> None:
        self.jaxpr, self.results = closed.jaxpr, results
        self._key = _describe_program(closed, False), jax.tree.structure(results)
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash


class Traced(eqx.Module):
    """A pytree whose leaves are the function's constants, so they get derivatives too."""

    constants: list[Array]
    bound: list[Array]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Any) -> "Traced":
        """A function of the first example. The others are bound to it."""
        count = len(jax.tree.leaves(examples[0]))
        # The lambda is new, and so JAX has no trace of it to hand back.
        closed, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(
            *examples
        )
        bound = jax.tree.leaves(examples)[count:]
        return cls(list(closed.consts), bound, _Program(closed, results))

    def __call__(self, argument: Any) -> Any:
        leaves = jax.core.eval_jaxpr(
            self.program.jaxpr, self.constants, *jax.tree.leaves(argument), *self.bound
        )
        return jax.tree.unflatten(jax.tree.structure(self.program.results), leaves)
