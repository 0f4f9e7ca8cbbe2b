"""A CVXPY model as a function of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arguments.checks import as_real_array, floating_dtype, is_traced
from .._base.numerics import nan_unless, working_dtype
from ..solvers import ConicSolution, solve_conic
from ._canonical import Canonical, canonical
from ._options import checked, known


class CvxpyLayer:
    """Solves a CVXPY problem for given values of its parameters, differentiably.

    It takes the arguments of `cvxpylayers.jax.CvxpyLayer`, and gives the same results. It
    also works under `jit` and `vmap`, in forward mode, and to any order.

    Args:
        problem: It must be DPP, with a linear or quadratic objective once CVXPY has reduced
            it to zero, nonnegative and second order cones.
        parameters: All of the problem's, in the order of the layer's arguments.
        variables: Those to return. They may be the `dual_variables` of constraints.
        solver: Ignored, as the solver is always `solve_conic`.
        gp: Must be false. Geometric programs need the exponential cone.
        verbose: Whether CVXPY reports on its reduction.
        canon_backend: CVXPY's back end for that.
        solver_args: Defaults for the options of `solve`. The settings of cvxpylayers' own
            solvers, such as `eps`, are accepted and have no effect.
        **options: The same defaults, as keywords.

    Examples:
        >>> import cvxpy as cp
        >>> from esoc_jax.cvxpy import CvxpyLayer
        >>> x, target = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 1])
        >>> layer = CvxpyLayer(problem, parameters=[target], variables=[x])
        >>> print(layer(jnp.array([1.0, 0.5]))[0].round(2))
        [0.75 0.25]
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if gp:
            raise ValueError(
                "gp is true, but a geometric program needs the exponential cone, which the "
                "layer does not take. Use cvxpylayers for it."
            )
        _check_lists(problem, parameters, variables)
        self._shapes = [(each.name(), each.shape) for each in parameters]
        self._defaults = known(solver_args, options)
        self._form = canonical(
            problem, parameters, variables, verbose=verbose, canon_backend=canon_backend
        )
        self._latest: ConicSolution | None = None

    def __call__(
        self,
        *params: ArrayLike,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> tuple[Array, ...]:
        """The variables alone. The arguments are those of `solve`."""
        return self.solve(*params, **known(solver_args, options))[0]

    def solve(
        self,
        *params: ArrayLike,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> tuple[tuple[Array, ...], ConicSolution]:
        """The variables, and the solution of the cone program.

        Args:
            *params: A value for each parameter. Any of them may have a leading batch axis.
            solver_args: Options, as a dictionary.
            **options: `method`, `tolerance`, `max_steps`, `smoothing`, `penalty` and
                `warm_start`, as in `solve_conic`. A `penalty` that is a number softens the
                problem's constraints, and not the variables' attributes. It may also map
                some constraints to theirs. `warm_start=True` starts from the latest such
                call, outside any transformation.

        Returns:
            The variables are NaN for a problem that is not solved, and have no derivative
            there. The solution has its `status`, and the model's own `objective`.
        """
        values, axes, batch = self._checked(params)
        dtype = working_dtype(floating_dtype(*values, float))
        options = checked(self._defaults | known(solver_args, options), self._form, dtype)
        start = options.pop("warm_start", False)
        if remembers := start is True:
            fits = self._latest is not None and self._latest.status.shape == batch
            start = self._latest if fits else False
        values = [a.astype(dtype) for a in values]
        results = _solve(self._form, values, axes, start or None, options, dtype.name)
        if remembers and not is_traced(results):
            self._latest = results[1]
        return results

    def _checked(
        self, params: Sequence[ArrayLike]
    ) -> tuple[list[Array], list[int | None], tuple[int, ...]]:
        """The arrays, the batch axis of each, and the batch's shape."""
        if len(params) != len(self._shapes):
            names = ", ".join(name for name, _ in self._shapes)
            raise ValueError(
                f"The layer was given {len(params)} values, but has {len(self._shapes)} "
                f"parameters. Pass one for each, in this order: {names}."
            )
        values, batches = [], []
        for i, (given, (name, shape)) in enumerate(zip(params, self._shapes, strict=True)):
            values.append(as_real_array(given, f"params[{i}]"))
            if shape not in (values[i].shape, values[i].shape[1:]):
                raise ValueError(
                    f"params[{i}] has shape {values[i].shape}, but the parameter {name} "
                    f"has shape {shape}. Pass that, or that after one batch axis."
                )
            batches.append(values[i].shape[: values[i].ndim - len(shape)])
        if len(sizes := {each for each in batches if each}) > 1:
            raise ValueError(
                f"params have batch axes of the lengths {sorted(a for (a,) in sizes)}. "
                "Give them one length, or leave the axis off a value that the batch shares."
            )
        return values, [0 if each else None for each in batches], next(iter(sizes), ())


def _check_lists(problem: cp.Problem, parameters: Any, variables: Any) -> None:
    for name, given in ("parameters", parameters), ("variables", variables):
        if not isinstance(given, list | tuple):
            raise ValueError(f"{name} is a {type(given).__name__}. Pass a list.")
    ids = sorted(getattr(each, "id", -1) for each in parameters)
    if ids != sorted(each.id for each in problem.parameters()):
        names = ", ".join(each.name() for each in problem.parameters())
        raise ValueError(
            f"parameters does not match the problem's. List each of these once: {names}."
        )


@eqx.filter_jit
def _solve(
    form: Canonical,
    values: list[Array],
    axes: list[int | None],
    start: ConicSolution | None,
    options: dict[str, Any],
    dtype: Any,
) -> tuple[tuple[Array, ...], ConicSolution]:
    def solve_one(values: list[Array], start: ConicSolution | None) -> Any:
        P = None if form.P is None else form.P.at(values, dtype)
        c, offset, A, b = (
            a.at(values, dtype) for a in (form.c, form.offset, form.A, form.b)
        )
        found = solve_conic(P, c, A, b, form.cone, warm_start=start, **options)
        offset = jnp.where(found.success, offset[0], jax.lax.stop_gradient(offset[0]))
        flaw = nan_unless(found.success, dtype)
        variables = tuple(
            (found.y if is_dual else found.x).at[places].get(mode="fill", fill_value=0)
            for is_dual, places in form.outputs
        )
        variables = tuple(jnp.where(found.success, a, flaw) for a in variables)
        return variables, replace(found, objective=form.sign * (found.objective + offset))

    if 0 not in axes:
        return solve_one(values, start)
    is_batch = isinstance(start, ConicSolution) and jnp.ndim(start.status) > 0
    return jax.vmap(solve_one, (axes, 0 if is_batch else None))(values, start)
