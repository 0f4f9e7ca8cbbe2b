"""Runs a test of `solve_conic` on each of its methods, and on each way that one can go."""

import pytest

_QUICK = "interior_point", "interior_point, sparse", "clarabel"
IN_JAX = "interior_point, in JAX"
METHODS = *_QUICK, IN_JAX, "newton", "splitting"


def on_methods(*always, but=None):
    """Every platform's default runs. The others run if they are named, or with `--gpu`."""
    return pytest.mark.parametrize(
        "method",
        [
            pytest.param(
                name,
                marks=()
                if name in (*_QUICK, IN_JAX, *always)
                else pytest.mark.only_for_a_gpu,
            )
            for name in METHODS
            if not (but and name.startswith(but))
        ],
        indirect=True,
    )
