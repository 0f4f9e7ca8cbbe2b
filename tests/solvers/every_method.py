"""Runs a test of `solve_conic` on each of its methods, and on each way that one can go."""

import pytest

_QUICK = "interior_point", "interior_point, sparse", "clarabel"
IN_JAX = "interior_point, in JAX"
METHODS = *_QUICK, IN_JAX, "newton", "splitting"


def on_methods(*always, but=None, jax_in_ci=True):
    """The methods in C++ run, and those that are named.

    If an accelerator's default is not named, it runs among the slow tests, as each of its
    cases compiles for ten seconds. The other methods then run with `--gpu`. So does that
    one without `jax_in_ci`, which is for a test whose code in JAX another test runs.
    """

    def marks(name):
        if name in (*_QUICK, *always):
            return ()
        return (
            pytest.mark.costly
            if name == IN_JAX and jax_in_ci
            else pytest.mark.only_for_a_gpu
        )

    names = [name for name in METHODS if not (but and name.startswith(but))]
    cases = [pytest.param(name, marks=marks(name)) for name in names]
    return pytest.mark.parametrize("method", cases, indirect=True)
