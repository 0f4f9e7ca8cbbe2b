"""Runs a test of `solve_conic` on each of its methods, and on each way that one can go."""

import pytest

_QUICK = "interior_point", "interior_point, sparse", "clarabel"
METHODS = *_QUICK, "newton", "splitting"


def on_methods(*always, but=None):
    """Those in JAX compile for seconds. They run if they are named, or with `--gpu`."""
    return pytest.mark.parametrize(
        "method",
        [
            pytest.param(
                name, marks=() if name in _QUICK + always else pytest.mark.only_for_a_gpu
            )
            for name in METHODS
            if not (but and name.startswith(but))
        ],
        indirect=True,
    )
