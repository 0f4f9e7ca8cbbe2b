"""Checks a model, and restates it in parameters of the layer's own.

Those have no values, so none that the user has set can reach the layer. They also have no
attributes but their signs, so CVXPY leaves their entries where they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nsd_wrap, psd_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from ._parameters import Parameter

# Given a node, its new arguments, and whether only affine atoms lie above it: a node to
# take its place, or None to keep it.
Rule = Callable[[Any, list[Any], bool], Any]


def rewritten(root: Any, rule: Rule, *, is_objective: bool) -> Any:
    """Applies the rule from the leaves up. Only what changes is copied."""
    done: dict[tuple[int, bool], Any] = {}

    def visit(node: Any, is_on_top: bool) -> Any:
        if isinstance(node, list):  # the constraints within a partial problem
            return [visit(each, False) for each in node]
        if (key := (id(node), is_on_top)) not in done:
            stays_on_top = is_on_top and type(node) not in CANON_METHODS
            stays_on_top &= not isinstance(node, cp.Problem)
            args = [visit(each, stays_on_top) for each in node.args]
            is_same = all(a is b for a, b in zip(args, node.args, strict=True))
            new = rule(node, args, is_on_top)
            done[key] = new if new is not None else node if is_same else node.copy(args)
        return done[key]

    return visit(root, is_objective)


def _described(leaf: Any) -> Parameter:
    has, pattern = leaf.attributes, None
    if has["diag"]:
        pattern = np.arange(leaf.shape[0]) * (leaf.shape[0] + 1)
    elif leaf.sparse_idx is not None:
        pattern = np.ravel_multi_index(leaf.sparse_idx, leaf.shape)

    def by_number(a: Any) -> np.ndarray:
        if sp.issparse(a):
            return np.ravel(a.tocsr()[leaf.sparse_idx])
        flat = np.ravel(a)
        return flat if flat.size == 1 or pattern is None else flat[pattern]

    def marked(places: Any) -> np.ndarray:
        if isinstance(places, bool):
            return np.array([places])
        mask = np.zeros(leaf.shape, bool)
        mask[places] = True
        return by_number(mask)

    lower, upper = np.array([-np.inf]), np.array([np.inf])
    if has["bounds"] and not any(isinstance(a, cp.Expression) for a in has["bounds"]):
        lower, upper = map(by_number, leaf.bounds)
    is_boolean = marked(has["boolean"])
    return Parameter(
        leaf.name(),
        leaf.shape,
        pattern,
        is_symmetric=has["symmetric"] or has["PSD"] or has["NSD"],
        definite=has["PSD"] - has["NSD"],
        lower=np.maximum(lower, np.where(is_boolean | leaf.is_nonneg(), 0, -np.inf)),
        upper=np.minimum(
            upper, np.where(leaf.is_nonpos(), 0, np.where(is_boolean, 1, np.inf))
        ),
        is_whole=is_boolean | marked(has["integer"]),
    )


def _in_place_of(parameter: Parameter, own: cp.Parameter, is_diagonal: bool) -> Any:
    shape, pattern = parameter.shape, parameter.pattern
    expression: Any = own
    if is_diagonal:
        return cp.diag(own)
    if pattern is not None:
        places = np.ravel_multi_index(np.unravel_index(pattern, shape), shape, order="F")
        entries = np.ones(own.size), (places, np.arange(own.size))
        spread = sp.csc_array(entries, (int(np.prod(shape)), own.size))
        expression = cp.reshape(spread @ own, shape, order="F")
    if parameter.is_symmetric and len(shape) == 2:
        wrap = {1: psd_wrap, -1: nsd_wrap, 0: symmetric_wrap}[parameter.definite]
        return wrap(expression)
    return expression


def _check_kind(problem: Any) -> None:
    if problem.is_mixed_integer():
        raise ValueError(
            "problem has an integer or boolean variable, and so no derivative. Relax it to "
            "a continuous one with bounds."
        )
    if any(leaf.is_complex() for leaf in problem.variables() + problem.parameters()):
        raise ValueError(
            "problem has a complex variable or parameter. Give its real and imaginary "
            "parts one each."
        )
    if not problem.variables():
        raise ValueError("problem has no variable, so there is nothing to solve for.")


def _check_rules(cost: Any, constraints: list[Any]) -> None:
    """DPP, but a term of the objective may be a `quad_form` whose matrix is a parameter."""

    def with_constant_matrix(node: Any, args: list[Any], is_on_top: bool) -> Any:
        if not (
            isinstance(node, QuadForm) and args[1].parameters() and args[0].variables()
        ):
            return None
        if not is_on_top:
            raise ValueError(
                f"problem is not DPP: the matrix of {node} holds a parameter, so it can "
                "only be a term of the objective. Pass a root R of the matrix as the "
                "parameter, and write sum_squares(R @ x)."
            )
        if not args[1].is_dpp():
            return None
        return cp.sum_squares(args[0]) * (1 if args[1].is_psd() else -1)

    rules = "DCP, and so not DPP"
    if cp.Problem(cp.Minimize(cost), constraints).is_dcp():
        cost = rewritten(cost, with_constant_matrix, is_objective=True)
        constraints = [
            rewritten(each, with_constant_matrix, is_objective=False)
            for each in constraints
        ]
        if cp.Problem(cp.Minimize(cost), constraints).is_dpp():
            return
        rules = "DPP"
    raise ValueError(
        f"problem is not {rules}. It must be convex by CVXPY's rules, and multiply no "
        "parameter by another. Pass such a product as a parameter of its own."
    )


class Model(NamedTuple):
    """Minimize the cost. Variables and constraints have the ids of the user's."""

    cost: Any
    constraints: list[Any]
    own: list[cp.Parameter]  # each holds the `numbers` of a parameter, in C's order
    parameters: list[Parameter]


def restated(problem: Any, leaves: Sequence[Any]) -> Model:
    _check_kind(problem)
    parameters, owns, new = list(map(_described, leaves)), [], {}
    for leaf, each in zip(leaves, parameters, strict=True):
        shape = each.shape if each.pattern is None else each.size
        has_sign = {"nonneg": True} if leaf.is_nonneg() else {"nonpos": leaf.is_nonpos()}
        owns.append(cp.Parameter(shape, each.name, **has_sign))
        new[id(leaf)] = _in_place_of(each, owns[-1], leaf.attributes["diag"])

    def within(part: Any) -> Any:
        is_expression = isinstance(part, cp.Expression)
        return rewritten(part, substitute, is_objective=False) if is_expression else part

    def substitute(node: Any, args: list[Any], _: bool) -> Any:
        if isinstance(node, cp.Variable) and node.parameters() and id(node) not in new:
            attributes = node.attributes | {"bounds": [*map(within, node.bounds or ())]}
            new[id(node)] = cp.Variable(node.shape, node.name(), node.id, **attributes)
        if isinstance(getattr(node, "M", None), cp.Expression):  # huber's is no argument
            return type(node)(*args, within(node.M))
        held = vars(node).values() if isinstance(node, Atom) else ()
        if any(isinstance(a, cp.Expression) and a.parameters() for a in held):
            raise ValueError(
                f"problem is not DPP: CVXPY fixes the parameters within {node}. Make an "
                "exponent a constant, and write a perspective with quad_over_lin."
            )
        return new.get(id(node))

    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    cost = within(problem.objective.expr if sign > 0 else -problem.objective.expr)
    once_each = {each.id: each for each in problem.constraints}.values()
    constraints = [rewritten(each, substitute, is_objective=False) for each in once_each]
    _check_rules(cost, constraints)
    cost = _with_no_constant_squares(cost, constraints)
    return Model(cost, constraints, owns, parameters)


def _with_no_constant_squares(cost: Any, constraints: list[Any]) -> Any:
    """CVXPY takes the value of a parameter that is squared, unless it seems to vary."""
    variables = cp.Problem(cp.Minimize(cost), constraints).variables()
    zero = 0 * cp.sum(min(variables, key=lambda each: each.size or np.inf))

    def seems_to_vary(node: Any, args: list[Any], is_on_top: bool) -> Any:
        is_square = is_on_top and isinstance(node, Power)
        if is_square and node.is_constant() and node.parameters():
            return node.copy([args[0] + zero])
        return None

    return rewritten(cost, seems_to_vary, is_objective=True)
