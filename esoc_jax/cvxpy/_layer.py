"""A CVXPY model as a function of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
from jax import Array
from jax.typing import ArrayLike

from .._arguments.arrays import floating_dtype, is_traced
from .._base.numerics import working_dtype
from ..solvers import ConicSolution
from ._canonical import canonical
from ._options import checked, known
from ._parameters import Value
from ._program import Call, solve_batch


class CvxpyLayer:
    """Solves a CVXPY problem for given values of its parameters, differentiably.

    It takes the arguments of `cvxpylayers.jax.CvxpyLayer`, and gives the same results. It
    also works under `jit` and `vmap`, in forward mode, and to any order. A problem that is
    not solved gives NaN, where cvxpylayers raises.

    - Variables may be `nonneg`, `nonpos`, `symmetric` or `diag`, and have `bounds` or
      `sparsity`. Exponential, power and semidefinite cones raise a `ValueError`, as do
      integer and complex variables.
    - Values that you have set on parameters never reach the layer. So it refuses a model in
      which CVXPY would read one: a parameter within `perspective`, or as the matrix of a
      `quad_form` that is not itself a term of the objective.
    - A sparse or diagonal parameter also takes a SciPy or BCOO matrix.
    - Where a nonnegative weight is zero, its derivative is the one from above. That costs a
      second solve.
    - `smoothing` also applies to the rows that CVXPY adds, so it rounds off `abs` and
      `maximum`. A `penalty` does not.

    Args:
        problem: It must be DPP, with a linear or quadratic objective once CVXPY has reduced
            it to zero, nonnegative and second order cones.
        parameters: All of the problem's, in the order of the layer's arguments.
        variables: Those to return. They may be the `dual_variables` of constraints.
        solver: Ignored, as the solver is always `solve_conic`.
        gp: Must be false. Geometric programs need the exponential cone.
        verbose: Whether CVXPY reports on its reduction.
        canon_backend: CVXPY's back end for that. The default is `"COO"`.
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
        self._defaults = known(solver_args, options)
        if canon_backend in (None, "DIFFENGINE"):  # that one makes no tensors to read
            canon_backend = "COO"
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
        """The variables alone, which are NaN for a problem that is not solved.

        The arguments are those of `solve`.
        """
        return self._solve(params, known(solver_args, options), marks_failures=True)[0]

    def solve(
        self,
        *params: ArrayLike,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> tuple[tuple[Array, ...], ConicSolution]:
        """The variables, and the solution of the cone program.

        Args:
            *params: A value for each parameter. Any of them may have a leading batch axis.
                One that breaks its parameter's attributes is an error, or if it is traced
                gives a failing status. Of a symmetric one the symmetric part counts.
            solver_args: Options, as a dictionary.
            **options: `method`, `tolerance`, `max_steps`, `smoothing`, `penalty` and
                `warm_start`, as in `solve_conic`. A `penalty` that is a number softens the
                problem's constraints, and not the variables' attributes. It may also map
                some constraints to theirs. `warm_start=True` starts from the latest such
                call, outside any transformation.

        Returns:
            The variables are zero for a problem that is not solved, and so are their
            derivatives. The solution has its `status`, and the model's own `objective`.
            Its `x`, `y` and `s` are those of the reduced problem.
        """
        return self._solve(params, known(solver_args, options), marks_failures=False)

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        """Each layer has its own, so that its programs are freed with it."""
        return jax.jit(partial(solve_batch, self._form), static_argnums=0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: a for name, a in vars(self).items() if name != "_compiled"}

    def _solve(
        self, params: Sequence[ArrayLike], options: dict[str, Any], *, marks_failures: bool
    ) -> tuple[tuple[Array, ...], ConicSolution]:
        values, axes, batch = self._checked(params)
        dtype = working_dtype(floating_dtype(*jax.tree.leaves(values), float))
        options = checked(self._defaults | options, self._form, dtype)
        start = options.pop("warm_start", False)
        if remembers := start is True:
            fits = self._latest is not None and self._latest.status.shape == batch
            start = self._latest if fits else False
        arrays, others = eqx.partition(
            options | {"warm_start": start or None}, eqx.is_array
        )
        settings, structure = jax.tree.flatten(others)
        call = Call(axes, dtype, (structure, tuple(settings)), marks_failures)
        results = self._compiled(call, values, arrays)
        if remembers and not is_traced(results):
            self._latest = results[1]
        return results

    def _checked(
        self, params: Sequence[ArrayLike]
    ) -> tuple[list[Value], tuple[int | None, ...], tuple[int, ...]]:
        """The values, the batch axis of each, and the batch's shape."""
        parameters = self._form.parameters
        if len(params) != len(parameters):
            names = ", ".join(each.name for each in parameters)
            raise ValueError(
                f"The layer was given {len(params)} values, but has {len(parameters)} "
                f"parameters. Pass one for each, in this order: {names}."
            )
        values, batches = [], []
        for i, (given, parameter) in enumerate(zip(params, parameters, strict=True)):
            with jax.ensure_compile_time_eval():  # so a constant stays concrete under jit
                value, batch = parameter.read(given, f"params[{i}]")
            parameter.check(value, f"params[{i}]")
            values.append(value)
            batches.append(batch)
        if len(sizes := {each for each in batches if each}) > 1:
            raise ValueError(
                f"params have batch axes of the lengths {sorted(a for (a,) in sizes)}. "
                "Give them one length, or leave the axis off a value that the batch shares."
            )
        return values, tuple(0 if a else None for a in batches), next(iter(sizes), ())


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
