"""Reads a model's cone program. All that relies on CVXPY's internals is here.

CVXPY reduces a DPP problem to a `ParamConeProg`. Its tensors `P`, `q` and `A` have a column
for each entry of the reduced parameters, and a last one for constants. Their rows are the
entries, in column-major order, of P, of [c, offset] and of [-A, b]. The reductions replace
leaves that have attributes. Their maps of derivatives are linear, and only move entries.
So arrays of indices, sent through those, show where each entry goes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.utilities.scopes import quad_form_dpp_scope

from ..cones import Cone, Nonnegative, Product, SecondOrder, Zero
from ._affine import AffineMatrix, AffineVector, Terms

_OTHER_CONES = {
    "exp": "an exponential cone, as exp, log, entr and logistic do",
    "psd": "a semidefinite cone, as PSD variables, >>, lambda_max and matrix norms do",
    "p3d": "a power cone",
    "pnd": "a power cone",
}
_ENTRYWISE = cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg


class Output(NamedTuple):
    is_dual: bool
    places: np.ndarray  # in x or y, with the variable's shape; one past the end for a zero


@dataclass(frozen=True, eq=False)
class Canonical:
    """The model's objective is `sign * (x'Px / 2 + c'x + offset)`."""

    P: AffineMatrix | None
    c: AffineVector
    offset: AffineVector
    A: AffineMatrix
    b: AffineVector
    cone: Cone
    sign: int
    outputs: list[Output]
    rows: dict[int, np.ndarray]  # of the model's own constraints, by their ids


def _check(problem: Any) -> None:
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
    if not problem.is_dpp(quad_form_dpp="qp"):
        rules = "DPP" if problem.is_dcp() else "DCP, and so not DPP"
        raise ValueError(
            f"problem is not {rules}. It must be convex by CVXPY's rules, and multiply no "
            "parameter by another. Pass such a product as a parameter of its own."
        )


def _cone_of(dims: Any) -> Cone:
    for name, needed in _OTHER_CONES.items():
        if getattr(dims, name):
            raise ValueError(
                f"problem needs {needed}. The layer takes only zero, nonnegative and "
                "second order cones: rewrite the model with those, or use cvxpylayers."
            )
    return Product(Zero(dims.zero), Nonnegative(dims.nonneg), *map(SecondOrder, dims.soc))


def _as_array(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value).astype(np.int64)


class _Entries(NamedTuple):
    """The nonzeros of a tensor."""

    rows: np.ndarray
    columns: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, tensor: Any) -> "_Entries":
        tensor = sp.coo_array(tensor)
        kept = tensor.data != 0
        return cls(tensor.row[kept].astype(np.int64), tensor.col[kept], tensor.data[kept])

    def split(self, row: int) -> tuple["_Entries", "_Entries"]:
        before, rest = (
            _Entries(*(a[side] for a in self))
            for side in (self.rows < row, self.rows >= row)
        )
        return before, rest._replace(rows=rest.rows - row)


class _Reader:
    """Turns tensors into functions of the user's parameters."""

    def __init__(self, program: Any, reductions: Any, parameters: Sequence[Any]) -> None:
        self.starts = np.cumsum([0, *(each.size for each in parameters)])
        entries = {
            each.id: np.arange(start, start + each.size).reshape(each.shape)
            for each, start in zip(parameters, self.starts, strict=False)
        }
        for reduction in reductions:
            entries = reduction.param_forward(entries)
        # For each column, the entry of the user's parameters laid end to end.
        self.sources = np.full(program.total_param_size + 1, self.starts[-1])
        for each in program.parameters:
            first = program.param_id_to_col[each.id]
            self.sources[first : first + each.size] = _as_array(entries[each.id]).ravel("F")

    def vector(self, entries: _Entries, size: int) -> AffineVector:
        targets, columns, data = entries
        order = np.argsort(targets, kind="stable")
        targets, sources, data = targets[order], self.sources[columns[order]], data[order]
        owners = np.searchsorted(self.starts, sources, "right") - 1
        is_constant = sources == self.starts[-1]
        terms = {}
        for owner in np.unique(owners[~is_constant]).tolist():
            own = owners == owner
            terms[owner] = Terms(targets[own], sources[own] - self.starts[owner], data[own])
        constant = np.bincount(targets[is_constant], data[is_constant], size)
        return AffineVector(constant.astype(float), terms)

    def matrix(self, entries: _Entries, shape: tuple[int, int]) -> AffineMatrix:
        j, i = np.divmod(entries.rows, max(shape[0], 1))
        by_rows, targets = np.unique(i * shape[1] + j, return_inverse=True)
        values = self.vector(entries._replace(rows=targets), len(by_rows))
        rows, columns = np.divmod(by_rows, shape[1])
        return AffineMatrix(values, rows, columns, shape)


def _primal_places(program: Any, reductions: Any) -> dict[int, np.ndarray]:
    n = program.x.size
    counted = program.split_solution(np.arange(1.0, n + 1))
    for reduction in reversed(reductions):
        counted = reduction.var_forward(counted)
    return {key: (_as_array(each) - 1) % (n + 1) for key, each in counted.items()}


def _rows_of_constraints(problem: Any, program: Any, chain: Any) -> dict[int, np.ndarray]:
    ends = np.cumsum([each.size for each in program.constraints])
    rows = {
        each.id: np.arange(end - each.size, end)
        for each, end in zip(program.constraints, ends, strict=True)
    }
    final = chain.compose_constr_id_map()
    ids = {each.id: final.get(each.id, each.id) for each in problem.constraints}
    return {own: rows[last] for own, last in ids.items() if last in rows}


def _dual_places(problem: Any, rows: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    places: dict[int, np.ndarray] = {}
    for constraint in (each for each in problem.constraints if each.id in rows):
        own, duals = rows[constraint.id], constraint.dual_variables
        if isinstance(constraint, cp.SOC):
            cones = own.reshape(constraint.num_cones(), -1)
            parts = cones[:, 0], cones[:, 1:].T if constraint.axis == 0 else cones[:, 1:]
            places |= {v.id: a.reshape(v.shape) for v, a in zip(duals, parts, strict=True)}
        elif isinstance(constraint, _ENTRYWISE) and own.size == duals[0].size:
            places[duals[0].id] = own.reshape(duals[0].shape, order="F")
    return places


def _outputs(
    variables: Sequence[Any], primal: dict[int, np.ndarray], dual: dict[int, np.ndarray]
) -> list[Output]:
    outputs = []
    for i, variable in enumerate(variables):
        key = getattr(variable, "id", -1)
        if key not in primal and key not in dual:
            raise ValueError(
                f"variables[{i}] is {variable}, which is not in the problem. Pass its "
                "variables, or the dual_variables of its ==, <=, >= and SOC constraints."
            )
        outputs.append(
            Output(key not in primal, (dual | primal)[key].reshape(variable.shape))
        )
    return outputs


def canonical(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
) -> Canonical:
    """`options` are those of `get_problem_data`."""
    _check(problem)
    copy = cp.Problem(problem.objective, problem.constraints)  # the user's keeps its cache
    with quad_form_dpp_scope():
        data, chain, _ = copy.get_problem_data(cp.CLARABEL, enforce_dpp=True, **options)
    program = data[cp.settings.PARAM_PROB]
    cone = _cone_of(program.cone_dims)
    n, m, reader = program.x.size, cone.dim, _Reader(program, chain.reductions, parameters)

    P = None if program.P is None else reader.matrix(_Entries.of(program.P), (n, n))
    c, offset = _Entries.of(program.q).split(n)
    negated, b = _Entries.of(program.A if m else np.zeros((1, 1))).split(m * n)
    rows = _rows_of_constraints(problem, program, chain)
    places = _primal_places(program, chain.reductions), _dual_places(problem, rows)
    return Canonical(
        P,
        reader.vector(c, n),
        reader.vector(offset, 1),
        reader.matrix(negated._replace(data=-negated.data), (m, n)),
        reader.vector(b, m),
        cone,
        -1 if isinstance(problem.objective, cp.Maximize) else 1,
        _outputs(variables, *places),
        rows,
    )
