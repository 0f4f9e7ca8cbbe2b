"""Reads a model's cone program from CVXPY.

CVXPY reduces a DPP problem to a `ParamConeProg`. Its tensors `q` and `A` have a column for
each entry of the parameters, and a last one for constants. Their rows are the entries, in
column-major order, of [c, offset] and of [-A, b]. The reductions replace variables that
have attributes. Their maps of derivatives are linear, and only move entries. So an array of
indices, sent through those, shows where each entry goes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cones import Cone, Nonnegative, Product, SecondOrder, Zero
from ._affine import AffineMatrix, AffineVector
from ._model import Model, restated
from ._parameters import Parameter
from ._quadratic import Form, linearized

_OTHER_CONES = {
    "exp": "an exponential cone, as exp, log, entr and logistic do",
    "psd": "a semidefinite cone, as PSD variables, >>, lambda_max and matrix norms do",
    "p3d": "a power cone",
    "pnd": "a power cone",
}
_ENTRYWISE = (
    cp.constraints.Equality,
    cp.constraints.Inequality,
    cp.Zero,
    cp.NonNeg,
    cp.NonPos,
)


class Output(NamedTuple):
    is_dual: bool
    places: np.ndarray  # in x or y, with the variable's shape; one past the end for a zero


@dataclass(frozen=True, eq=False)
class Canonical:
    """The model's objective is `sign * (x'Px / 2 + c'x + offset)`."""

    P: AffineMatrix
    c: AffineVector
    offset: AffineVector
    A: AffineMatrix
    b: AffineVector
    cone: Cone
    sign: int
    outputs: list[Output]
    rows: dict[int, np.ndarray]  # of the model's own constraints, by their ids
    parameters: list[Parameter]
    is_added: np.ndarray  # for each entry of x, whether it stands for none of the model's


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
    """Turns tensors into functions of the parameters' numbers."""

    def __init__(self, program: Any, model: Model) -> None:
        self.sizes = np.array([each.size for each in model.own], np.int64)
        # For each column, its parameter and its place among that one's numbers.
        self.owners, self.places = np.full((2, program.total_param_size + 1), -1)
        self.signs = np.zeros(len(self.owners))
        for owner, each in enumerate(model.own):
            if (first := program.param_id_to_col.get(each.id)) is not None:
                columns = slice(first, first + each.size)
                self.owners[columns] = owner
                self.places[columns] = np.arange(each.size).reshape(each.shape).ravel("F")
                self.signs[columns] = each.is_nonneg() - each.is_nonpos()

    def vector(self, entries: _Entries, size: int) -> AffineVector:
        order = np.argsort(entries.rows, kind="stable")
        targets, columns, data = (a[order] for a in entries)
        moves = self.owners[columns] >= 0
        constant = np.bincount(targets[~moves], data[~moves], size).astype(float)
        targets, columns, data = targets[moves], columns[moves], data[moves]
        owners, ranks = np.unique(self.owners[columns], return_inverse=True)
        starts = np.cumsum(self.sizes[owners]) - self.sizes[owners]
        votes = np.bincount(targets, self.signs[columns] * np.sign(data), size)
        have_one_side = abs(votes) == np.bincount(targets, minlength=size)
        sides = np.sign(votes) * (have_one_side & (constant == 0))
        sources = starts[ranks] + self.places[columns]
        return AffineVector(constant, owners.tolist(), targets, sources, data, sides)

    def matrix(
        self, rows: np.ndarray, columns: np.ndarray, terms: _Entries, shape: tuple[int, int]
    ) -> AffineMatrix:
        """Each of the terms belongs to the entry at its row and column."""
        by_rows, targets = np.unique(rows * shape[1] + columns, return_inverse=True)
        values = self.vector(terms._replace(rows=targets), len(by_rows))
        rows, columns = np.divmod(by_rows, shape[1])
        return AffineMatrix(values, rows, columns, shape)


def _terms_of_p(
    forms: Sequence[Form], places: dict[int, np.ndarray], cost: Any
) -> tuple[np.ndarray, np.ndarray, _Entries]:
    """Each form's terms, times its stand-in's row in the tensor of the cost."""
    parts = [(np.zeros(0, np.int64),) * 3 + (np.zeros(0),)]
    for form in forms:
        x, stand_in = (places[each.id].ravel("F") for each in (form.x, form.stand_in))
        parts.append(
            (x[form.rows], x[form.columns], stand_in[form.entries], 2 * form.weights)
        )
    rows, columns, stand_ins, weights = map(np.concatenate, zip(*parts, strict=True))
    picks = (weights, (np.arange(len(weights)), stand_ins))
    terms = _Entries.of(sp.csr_array(picks, (len(weights), cost.shape[0])) @ cost)
    return rows[terms.rows], columns[terms.rows], terms


def _primal_places(program: Any, reductions: Any) -> dict[int, np.ndarray]:
    n = program.x.size
    counted = program.split_solution(np.arange(1.0, n + 1))
    for reduction in reversed(reductions):
        counted = reduction.var_forward(counted)
    return {key: (_as_array(each) - 1) % (n + 1) for key, each in counted.items()}


def _rows_of_constraints(
    ids: dict[int, int], program: Any, chain: Any
) -> dict[int, np.ndarray]:
    ends = np.cumsum([each.size for each in program.constraints])
    rows = {
        each.id: np.arange(end - each.size, end)
        for each, end in zip(program.constraints, ends, strict=True)
    }
    final = chain.compose_constr_id_map()
    # CVXPY drops a constraint of size zero.
    return {own: rows.get(final.get(a, a), np.arange(0)) for own, a in ids.items()}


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
    model = restated(problem, parameters)
    linear, forms, ids = linearized(model)
    data, chain, _ = linear.get_problem_data(cp.CLARABEL, enforce_dpp=True, **options)
    program = data[cp.settings.PARAM_PROB]
    cone, reader = _cone_of(program.cone_dims), _Reader(program, model)
    places, cost = _primal_places(program, chain.reductions), sp.csr_array(program.q)
    places |= {a.id: np.zeros(a.shape, int) for a in problem.variables() if not a.size}

    # The stand-ins are left out of x. One past the end stays so.
    is_kept = np.ones(program.x.size + 1, bool)
    for form in forms:
        is_kept[places[form.stand_in.id]] = False
    index, m = np.cumsum(is_kept) - 1, cone.dim
    n, own = int(index[-1]), {a.id: index[places[a.id]] for a in problem.variables()}
    is_added = np.ones(n + 1, bool)
    for each in own.values():
        is_added[each] = False

    of_rows, of_columns, P = _terms_of_p(forms, places, cost)
    c, offset = _Entries.of(cost[is_kept]).split(n)
    negated, b = _Entries.of(program.A if m else np.zeros((1, 1))).split(m * program.x.size)
    columns, rows = np.divmod(negated.rows, max(m, 1))
    own_rows = _rows_of_constraints(ids, program, chain)
    return Canonical(
        reader.matrix(index[of_rows], index[of_columns], P, (n, n)),
        reader.vector(c, n),
        reader.vector(offset, 1),
        reader.matrix(rows, index[columns], negated._replace(data=-negated.data), (m, n)),
        reader.vector(b, m),
        cone,
        -1 if isinstance(problem.objective, cp.Maximize) else 1,
        _outputs(variables, own, _dual_places(problem, own_rows)),
        own_rows,
        model.parameters,
        is_added[:-1],
    )
