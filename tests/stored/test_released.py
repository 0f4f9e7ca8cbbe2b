"""What was written or stored with a release still works."""

import pickle
from pathlib import Path

import jax
import numpy as np
from reference import assert_close
from stored.make import checkpoint, objects, signatures

STORED, CHECKPOINTS, PROJECTIONS, SIGNATURES = pickle.loads(
    Path(__file__).with_name("version_1.pickle").read_bytes()
)


def test_pickles_and_checkpoints():
    for old, new, leaves in zip(STORED, objects(), CHECKPOINTS, strict=True):
        assert jax.tree.structure(old) == jax.tree.structure(new)
        assert checkpoint(old) == leaves and list(checkpoint(new)) == list(leaves)
        assert list(map(np.shape, jax.tree.leaves(new))) == list(
            map(np.shape, leaves.values())
        )
    for cone, expected in zip(STORED, PROJECTIONS, strict=False):
        assert_close(
            cone.project(np.cos(np.arange(cone.dim, dtype="f4"))), np.array(expected), 1e-6
        )
    assert STORED[7].success and STORED[8].success


def test_released_calls_are_still_accepted():
    current = signatures()
    for name, parameters in SIGNATURES.items():
        added = [each for each in current[name] if each not in parameters]
        assert [each for each in current[name] if each in parameters] == parameters, name
        assert all(
            kind == "KEYWORD_ONLY" and "empty" not in default for _, kind, default in added
        )
