"""Runs a test of `solve_conic` on each of its methods."""

import pytest

METHODS = "interior_point", "clarabel", "newton", "splitting"


def on_methods(*always, but=None):
    """The others compile for seconds, so only the native and the named ones always run."""
    always = "interior_point", *always
    return pytest.mark.parametrize(
        "method",
        [
            pytest.param(name, marks=() if name in always else pytest.mark.exhaustive)
            for name in METHODS
            if name != but
        ],
    )
