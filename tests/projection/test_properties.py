"""Laws of the projection, on seeded points."""

from functools import partial

import numpy as np
import pytest
from reference import assert_close, mixed_points

import esoc_jax as esoc


@pytest.fixture(params=[(3, 3), (70, 9)], ids=str)
def point(request, rng):
    return mixed_points(rng, 101, *request.param)


@pytest.fixture(params=[esoc.project, esoc.project_dual], ids=["L", "M"])
def project(request, implementation):
    return partial(request.param, implementation=implementation)


def length(*parts):
    return np.linalg.norm(np.concatenate(parts, axis=-1), axis=-1)


@pytest.mark.costly("xla", "pallas")
def test_moreau_and_proposition_1(point, implementation):
    z, w = point
    (x, u), (y, v) = esoc.decompose(z, w, implementation=implementation)
    assert_close((x - y, u - v), point)
    assert_close((x, u), esoc.project(z, w, implementation=implementation))
    assert_close((y, v), esoc.project_dual(-z, -w, implementation=implementation))
    x, u, y, v = map(np.asarray, (x, u, y, v))
    assert np.all(x.min(-1) >= length(u) - 1e-12)
    assert np.all(y >= 0) and np.all(y.sum(-1) >= length(v) - 1e-12)
    assert_close((x * y).sum(-1) + (u * v).sum(-1), 0, 1e-11)
    assert_close(esoc.distance(z, w, implementation=implementation), length(y, v))

    rows = (length(u) > 0) & (length(v) > 0)
    assert 10 < rows.sum() < len(z) - 10
    x, u, y, v = (a[rows] for a in (x, u, y, v))
    assert_close(v / length(v)[:, None], -u / length(u)[:, None])
    assert_close(y.sum(-1), length(v))
    assert_close((x - length(u)[:, None]) * y, 0)


def test_idempotent(point, project):
    once = project(*point)
    assert_close(project(*once), once)


def test_nonexpansive(point, project, rng):
    other = [a + 0.3 * rng.standard_normal(a.shape) for a in point]
    moved = length(*map(np.subtract, project(*point), project(*other)))
    assert np.all(moved <= length(*map(np.subtract, point, other)) + 1e-12)


def test_homogeneous(point, project):
    scaled = project(*(3.7 * a for a in point))
    assert_close(scaled, [3.7 * a for a in project(*point)])


def test_permutations_and_rotations(point, project, rng):
    z, w = point
    order = rng.permutation(z.shape[-1])
    rotation = np.linalg.qr(rng.standard_normal((w.shape[-1],) * 2))[0]
    x, u = project(z, w)
    assert_close(project(z[:, order], w @ rotation), (x[:, order], u @ rotation))


def test_membership_refuses_points_just_outside(dtype):
    w = np.array([3, 4], dtype)
    below = np.array([[1], [1 - 64 * np.finfo(dtype).eps], [np.nan]], dtype)
    x, y = below * np.array([5, 9], dtype), below * np.array([2, 3], dtype)
    for contains, first in ((esoc.contains, x), (esoc.contains_dual, y)):
        for scale in map(dtype.type, (1, 1e30, 1e-25)):
            assert contains(first * scale, w * scale).tolist() == [True, False, False]
        assert contains(first, w, rtol=1e-3).tolist() == [True, True, False]
        assert contains(first, w, atol=1e-3).tolist() == [True, True, False]
    assert not esoc.contains_dual(np.array([-1e-20, 9], dtype), w)
    assert not esoc.contains(np.array([-1e-20, 9], dtype), 0 * w)
    assert not esoc.contains(np.array([np.inf], dtype), np.array([np.inf], dtype))
