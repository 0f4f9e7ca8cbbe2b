"""Translates the traced program of one thread into scalar MLIR, register by register."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith, scf
from jax.extend.mlir.dialects import math as math_ops
from jax.sharding import AbstractMesh, use_abstract_mesh

from . import ptx
from .team import Team, over_team_p, sum_where_p

Registers = list[ir.Value]  # an array's entries

_F, _I = arith.CmpFPredicate, arith.CmpIPredicate
# For each primitive, the instruction on floats and the one on integers and booleans.
_ELEMENTWISE: dict[str, tuple[Any, Any]] = {
    "add": (arith.addf, arith.addi),
    "sub": (arith.subf, arith.subi),
    "mul": (arith.mulf, arith.muli),
    "div": (arith.divf, None),
    "max": (arith.maximumf, arith.maxsi),
    "min": (arith.minimumf, arith.minsi),
    "neg": (arith.negf, None),
    "abs": (math_ops.absf, None),
    "sqrt": (ptx.sqrt, None),
    "square": (lambda a: arith.mulf(a, a), None),
    "and": (None, arith.andi),
    "or": (None, arith.ori),
    "not": (None, lambda a: arith.xori(a, ptx.constant(a.type, 1))),
    "shift_left": (None, arith.shli),
    "shift_right_arithmetic": (None, arith.shrsi),
    "select_n": (None, lambda which, no, yes: arith.select(which, yes, no)),
    "eq": (partial(arith.cmpf, _F.OEQ), partial(arith.cmpi, _I.eq)),
    "ne": (partial(arith.cmpf, _F.UNE), partial(arith.cmpi, _I.ne)),
    "lt": (partial(arith.cmpf, _F.OLT), partial(arith.cmpi, _I.slt)),
    "le": (partial(arith.cmpf, _F.OLE), partial(arith.cmpi, _I.sle)),
    "gt": (partial(arith.cmpf, _F.OGT), partial(arith.cmpi, _I.sgt)),
    "ge": (partial(arith.cmpf, _F.OGE), partial(arith.cmpi, _I.sge)),
}


def _type_of(dtype: np.dtype) -> ir.Type:
    return ir.Type.parse({"bool": "i1", "int32": "i32", "float32": "f32"}[dtype.name])


def _constant(value: object, dtype: np.dtype) -> Registers:
    numbers = np.ravel(np.asarray(value, dtype)).tolist()
    kind = float if dtype.kind == "f" else int
    return [ptx.constant(_type_of(dtype), kind(number)) for number in numbers]


def _convert(value: ir.Value, source: np.dtype, target: np.dtype) -> ir.Value:
    if source == target:
        return value
    casts = {"bi": arith.extui, "bf": arith.uitofp, "if": arith.sitofp}
    return casts[source.kind + target.kind](_type_of(target), value)


def _regroup(values: Sequence[ir.Value], like: Sequence[Registers]) -> list[Registers]:
    remaining = iter(values)
    return [[next(remaining) for _ in group] for group in like]


def _flat(groups: Sequence[Registers]) -> Registers:
    return [value for group in groups for value in group]


def trace(function: Callable[..., object], *types: object) -> Any:
    # Registers lie on no mesh, whatever the caller's arrays do.
    with use_abstract_mesh(AbstractMesh((), ())):
        return jax.make_jaxpr(function)(*types)


def translate(team: Team, program: Any, *arguments: Registers) -> list[Registers]:
    """Emits a closed jaxpr whose arrays have one axis or none."""
    jaxpr, known = program.jaxpr, {}
    for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
        known[variable] = _constant(value, variable.aval.dtype)
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Registers:
        is_literal = isinstance(atom, core.Literal)
        return _constant(atom.val, atom.aval.dtype) if is_literal else known[atom]

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        if rule := _CONTROL_FLOW.get(equation.primitive.name):
            outputs = rule(team, inputs, **equation.params)
        else:
            outputs = [_apply(team, equation, inputs)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(team: Team, equation: core.JaxprEqn, inputs: list[Registers]) -> Registers:
    name, params = equation.primitive.name, equation.params
    source: Any = equation.invars[0].aval
    target: Any = equation.outvars[0].aval
    if equation.primitive is over_team_p:
        return [team.reduce(inputs[0], params["combine"])]
    if equation.primitive is sum_where_p:
        return [team.sum_where(*inputs)]
    if name == "concatenate":
        return _flat(inputs)
    if name == "slice":
        return inputs[0][params["start_indices"][0] : params["limit_indices"][0]]
    inputs = [each * math.prod(target.shape) if len(each) == 1 else each for each in inputs]
    if name in ("broadcast_in_dim", "squeeze", "reshape", "stop_gradient"):
        return inputs[0]
    if name == "convert_element_type":
        return [_convert(a, source.dtype, target.dtype) for a in inputs[0]]
    if name == "bitcast_convert_type":
        return [arith.bitcast(_type_of(target.dtype), a) for a in inputs[0]]
    return list(map(_ELEMENTWISE[name][source.dtype.kind != "f"], *inputs))


def _call(team: Team, inputs: list[Registers], jaxpr: Any, **_: object) -> list[Registers]:
    return translate(team, jaxpr, *inputs)


def _while(
    team: Team,
    inputs: list[Registers],
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
    **_: object,
) -> list[Registers]:
    fixed = cond_nconsts + body_nconsts
    state = inputs[fixed:]
    types = [value.type for value in _flat(state)]
    loop = scf.WhileOp(types, _flat(state))
    test, body = loop.before.blocks.append(*types), loop.after.blocks.append(*types)
    with ir.InsertionPoint(test):
        current = _regroup(test.arguments, state)
        ((goes_on,),) = translate(team, cond_jaxpr, *inputs[:cond_nconsts], *current)
        scf.condition(goes_on, list(test.arguments))
    with ir.InsertionPoint(body):
        current = _regroup(body.arguments, state)
        scf.yield_(
            _flat(translate(team, body_jaxpr, *inputs[cond_nconsts:fixed], *current))
        )
    return _regroup(loop.results, state)


def _cond(
    team: Team, inputs: list[Registers], branches: Any, **_: object
) -> list[Registers]:
    (index,), *operands = inputs
    types: Any = [[_type_of(a.dtype)] * math.prod(a.shape) for a in branches[0].out_avals]
    is_first = ptx.Integer(index) < 1
    choice = scf.IfOp(is_first, _flat(types), has_else=True)  # type: ignore  # stale stub
    for block, branch in zip((choice.then_block, choice.else_block), branches, strict=True):
        with ir.InsertionPoint(block):
            scf.yield_(_flat(translate(team, branch, *operands)))
    return _regroup(choice.results, types)


_CONTROL_FLOW: dict[str, Callable[..., list[Registers]]] = {
    "jit": _call,
    "while": _while,
    "cond": _cond,
}
