"""Takes the quadratic forms out of an objective, and leaves CVXPY a linear one.

CVXPY would read their coefficients through a dense array, with a row for each variable and
a column for each entry of the parameters. Here a new variable stands for each form, so its
coefficient is one more entry of the linear cost.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import SymbolicQuadForm
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from ._model import Model, rewritten


class Form(NamedTuple):
    """Each term adds weight · x[row] · x[column] to an entry of the stand-in.

    Entries are counted in Fortran's order, as CVXPY counts them.
    """

    stand_in: cp.Variable
    x: cp.Variable
    entries: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


def _taken_out(node: Any) -> tuple[Form, Any]:
    """Also returns what takes the form's place."""
    x, matrix = node.args
    if matrix.parameters():  # a stand-in for each product leaves the matrix in the cost
        entries, products = np.arange(matrix.size), cp.Variable(matrix.shape)
        columns, rows = np.divmod(entries, x.size)
        form = Form(products, x, entries, rows, columns, np.ones(matrix.size))
        return form, cp.sum(cp.multiply(matrix, products))
    terms = sp.coo_array(matrix.value)
    entry_of_row = np.arange(x.size) * (node.size > 1)
    for entry, rows in enumerate(node.block_indices or ()):
        entry_of_row[rows] = entry
    stand_in = cp.Variable(node.shape)
    form = Form(stand_in, x, entry_of_row[terms.row], terms.row, terms.col, terms.data)
    return form, stand_in


def linearized(model: Model) -> tuple[cp.Problem, list[Form], dict[int, int]]:
    """The cone program, its forms, and the new id of each of the model's constraints."""
    given = cp.Problem(cp.Minimize(model.cost), model.constraints)
    reduced, inverse = Dcp2Cone(quad_obj=True).apply(given)
    forms: dict[int, tuple[Form, Any]] = {}

    def take_out(node: Any, *_: object) -> Any:
        if not isinstance(node, SymbolicQuadForm):
            return None
        if id(node) not in forms:
            forms[id(node)] = _taken_out(node)
        return forms[id(node)][1]

    cost = rewritten(reduced.objective.expr, take_out, is_objective=False)
    left = {a.id for a in cp.Problem(cp.Minimize(cost), reduced.constraints).variables()}
    every = {a.id: a for a in (*given.variables(), *reduced.variables()) if a.size}
    if lost := [cp.sum(each) for key, each in every.items() if key not in left]:
        cost += 0 * cp.sum(cp.hstack(lost))
    linear = cp.Problem(cp.Minimize(cost), reduced.constraints)
    if not linear.is_dpp():
        raise ValueError(
            "problem is not DPP: it multiplies a quad_form, whose matrix holds a "
            "parameter, by another. Pass their product as one parameter."
        )
    return linear, [form for form, _ in forms.values()], inverse.cons_id_map
