"""A user's function as data: its program, and the arrays that it closes over.

`jax.jit` knows a function by its identity. So it compiles again for a new closure, and
does not notice when an old one's arrays have changed. Tracing on each call mends both.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core.primitives import custom_jvp_call_p, custom_vjp_call_p

from ._precision import at_highest_precision
from ._varying import Axes, axes_in, axes_of, retyped, varying

_NO_DERIVATIVE = NotImplementedError, TypeError, ValueError  # what JAX then raises


def _describe(value: object) -> Hashable:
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


def _describe_program(program: Any, *, with_constants: bool = True) -> Hashable:
    """Equal for two traces that compute the same."""
    jaxpr, numbers = getattr(program, "jaxpr", program), {}  # type: ignore[var-annotated]

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _describe(np.asarray(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameters(equation: core.JaxprEqn) -> Hashable:
        if _has_own_rule(equation):  # which is a new object each time
            return _describe([a for a in equation.params.values() if hasattr(a, "eqns")])
        return tuple((key, _describe(value)) for key, value in equation.params.items())

    return (
        tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(
            (e.primitive, parameters(e), *map(name, (*e.invars, *e.outvars)))
            for e in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    ), with_constants and _describe(getattr(program, "consts", ()))


def _has_own_rule(equation: core.JaxprEqn) -> bool:
    return equation.primitive in (custom_jvp_call_p, custom_vjp_call_p)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_high(program: Any) -> bool:
    """Whether it holds operations that JAX expands late, as its newer rules are."""
    return getattr(program.jaxpr, "is_high", False)


def _expanded(program: Any) -> Any:
    """Such operations are new objects in each trace, and hide what they compute."""
    if not (hasattr(program, "jaxpr") and _is_high(program)):
        return program
    jaxpr = program.jaxpr
    types = [each.aval for each in (*jaxpr.constvars, *jaxpr.invars)]
    count = len(program.consts)
    evaluate = jax.jit(lambda *a: jax.core.eval_jaxpr(jaxpr, a[:count], *a[count:]))
    return evaluate.trace(*types).lojax.jaxpr


def _failure_of(function: Callable[..., object], types: list[Any]) -> str | None:
    try:
        jax.make_jaxpr(function)(*types)
    except _NO_DERIVATIVE as error:
        return str(error)
    return None


class Program:
    """Two that are equal have the same values, and the same Jacobian in their argument.

    Their other derivatives are the same only if they have no rules of their own.
    """

    def __init__(self, closed: Any, results: object, argument_count: int) -> None:
        self.jaxpr, self.results = closed.jaxpr, results
        self.inputs = [each.aval for each in (*self.jaxpr.constvars, *self.jaxpr.invars)]
        self.argument = slice(len(closed.consts), len(closed.consts) + argument_count)
        self.has_own_rules = _is_high(closed) or any(
            map(_has_own_rule, _equations(self.jaxpr))
        )
        self._key = (
            _describe_program(_expanded(closed), with_constants=False),
            jax.tree.structure(results),
            self.has_own_rules and self._describe_derivative(),
        )
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    @property
    def axes(self) -> Axes:
        """Those of a mesh whose casts and sums the program holds already."""
        return frozenset().union(*map(axes_in, self.inputs))

    @cached_property
    def is_reverse_only(self) -> bool:
        """JAX traces a tangent through a `custom_vjp`, but refuses to map it."""
        if not self.has_own_rules:
            return False
        every = range(len(self.inputs))
        floating = [i for i in every if jnp.issubdtype(self.inputs[i].dtype, jnp.floating)]
        for moving in (floating, [i for i in every[self.argument] if i in floating]):
            if not _failure_of(partial(self._pushed, moving, mapped=False), self.inputs):
                return bool(
                    _failure_of(partial(self._pushed, moving, mapped=True), self.inputs)
                )
        return False

    def _pushed(self, moving: list[int], *inputs: Array, mapped: bool) -> object:
        def function(*arrays: Array) -> list[Array]:
            moved = dict(zip(moving, arrays, strict=True))
            return self.evaluate([moved.get(i, a) for i, a in enumerate(inputs)])

        def push(tangents: list[Array]) -> object:
            return jax.jvp(function, point, tangents)[1]

        point = [inputs[i] for i in moving]
        return jax.vmap(push)([a[None] for a in point]) if mapped else push(point)

    def _describe_derivative(self) -> Hashable:
        constants = getattr(self._derivative, "consts", ())
        return _describe((_expanded(self._derivative), constants))

    @property
    def why_no_derivative(self) -> str | None:
        """What JAX raised, if the function has no derivative in its argument."""
        return self._derivative if isinstance(self._derivative, str) else None

    def evaluate(self, inputs: list[Array]) -> list[Array]:
        count = self.argument.start
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])

    @cached_property
    def _derivative(self) -> Any:
        def product(*inputs: Array) -> object:
            def function(*argument: Array) -> list[Array]:
                start, stop = self.argument.start, self.argument.stop
                return self.evaluate([*inputs[:start], *argument, *inputs[stop:]])

            if not self.is_reverse_only:
                return jax.jvp(function, inputs[self.argument], inputs[self.argument])
            value, pull = jax.vjp(function, *inputs[self.argument])
            return pull(value)

        try:
            return jax.make_jaxpr(product)(*self.inputs)
        except _NO_DERIVATIVE as error:
            return str(error)


class Traced(eqx.Module):
    """A pytree whose leaves are the function's constants, so they get derivatives too."""

    constants: list[Array]
    bound: list[Array]
    program: Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], argument: object, *bound: object) -> "Traced":
        """A function of something like `argument`. The others are bound to it."""
        # The lambda is new, and so JAX has no trace of it to hand back.
        closed, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(
            argument, *bound
        )
        # Under shard_map, a solution varies over every axis that the data does.
        axes = axes_of((closed.consts, bound)).union(*map(axes_in, closed.out_avals))
        if not axes <= axes_of(argument):
            example = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), argument)
            return cls.of(function, varying(example, axes | axes_of(argument)), *bound)
        closed = at_highest_precision(closed)
        program = Program(closed, results, len(jax.tree.leaves(argument)))
        return cls(list(closed.consts), jax.tree.leaves(bound), program)

    def __call__(self, argument: object) -> Any:
        """Takes and gives arrays that vary over no axis, as all in a solver do."""
        program = self.program
        inputs = [*self.constants, *jax.tree.leaves(argument), *self.bound]
        results = program.evaluate(list(map(retyped, inputs, map(axes_in, program.inputs))))
        return jax.tree.unflatten(
            jax.tree.structure(program.results), [retyped(a, frozenset()) for a in results]
        )


def programs_in(tree: object) -> list[Program]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Traced))
    return [each.program for each in leaves if isinstance(each, Traced)]
