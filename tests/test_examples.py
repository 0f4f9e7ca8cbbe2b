"""Runs every example in the README, the manual and the docstrings."""

import doctest
import importlib
import pkgutil
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from reference import ROOT, code_of

import esoc_jax as esoc
from esoc_jax import cones

pytestmark = pytest.mark.loops
PAGES = list(filter(code_of, [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]))


@pytest.fixture(autouse=True)
def default_settings(standard_promotion):
    with jax.enable_x64(False):
        yield


@pytest.mark.costly(ROOT / "docs" / "cvxpy.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    exec(compile(code_of(page, without="nnx"), page.name, "exec"), {})


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "nnx" in code_of(page)], ids=lambda page: page.name
)
def test_page_with_flax(page, nnx):
    exec(compile(code_of(page), page.name, "exec"), {})


@pytest.mark.needs("cvxpy")
def test_the_standing_robot_against_cvxpy():
    import cvxpy as cp

    exec(code_of(ROOT / "docs" / "modelling.md"), names := {})
    page = SimpleNamespace(**names)
    for wanted, forces in zip(page.wanted[:10], page.forces, strict=False):
        f = cp.Variable((4, 3))
        miss = page.to_body @ f.flatten("C") - wanted
        friction = cp.norm(f[:, :2], axis=1) <= page.FRICTION * f[:, 2]
        limits = [friction, f[:, 2] >= page.LEAST, f[:, 2] <= page.MOST]
        goal = cp.Minimize(cp.sum_squares(miss) + page.EFFORT * cp.sum_squares(f))
        cp.Problem(goal, limits).solve(cp.CLARABEL, tol_gap_rel=1e-10)
        assert abs(forces - f.value).max() < 0.01


def test_docstrings():
    names = {"jax": jax, "jnp": jnp, "esoc": esoc, "cones": cones}
    results = [
        doctest.testmod(importlib.import_module(module.name), extraglobs=names)
        for module in pkgutil.walk_packages(esoc.__path__, "esoc_jax.")
        if not module.name.startswith(
            ("esoc_jax._backends.native.", "esoc_jax._backends.pallas.")
        )
    ]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)
