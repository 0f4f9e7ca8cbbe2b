"""Operations, options, derivatives, axes and transformations, all tried together."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from combinations.choices import CHOICES, DEFAULT, Case, covering, every_case
from combinations.operations import OPERATIONS, STEP
from combinations.program import Program

import esoc_jax as esoc

FINITE_DIFFERENCES = 1e-5  # their own error


def check_types(case):
    """Results keep shape and sharding under differentiation, and derivatives match."""
    program = Program(case)
    arrays, directions = program.inputs(
        lambda a, sharding: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding)
    )

    def types(tree):
        return [
            (a.shape, a.dtype, a.sharding.spec)
            for a in map(jax.typeof, jax.tree.leaves(tree))
        ]

    def check(arrays, directions):
        value, derivative = program(arrays, directions)
        if case.derivative != "value":
            assert types(value) == types(program.value(arrays))
            assert types(derivative) == types(
                value if case.derivative == "jvp" else directions
            )
        for a in value:
            for k, size, split in zip(
                program.result_names, a.shape, types(a)[0][2], strict=True
            ):
                assert size == program.sizes.get(k, size)
                if k == "m" and size > 1 and "explicit" in case.transformation:
                    assert split == "a"
            assert a.dtype == (bool if program.operation.gives == "truths" else case.dtype)

    with program.context():
        jax.eval_shape(check, arrays, directions)


def away_from_kinks(case):
    """A program on whose data finite differences can be trusted, with their results."""
    for seed in itertools.count():
        program = Program(case, seed)
        if case.derivative == "value":
            return program, None, None
        probe = program.probe()
        near, far = (program.differences(probe, step) for step in (STEP, 3 * STEP))
        if all(
            np.allclose(*pair, 0, FINITE_DIFFERENCES)
            for pair in zip(near, far, strict=True)
        ):
            return program, probe, near


def check_numbers(case):
    program, probe, expected = away_from_kinks(case)
    function = program if case.transformation == "eager" else jax.jit(program)
    with program.context(), esoc.default_implementation(case.implementation):
        value, derivative = jax.device_get(function(*program.inputs(jax.device_put)))

    def assert_near(actual, expected, size, floor):
        assert np.shape(actual) == np.shape(expected)
        error = np.abs(np.float64(actual) - expected).max()
        # The contract is wider with scales.
        allowed = 16 if case.scales == case.weights == "absent" else 64
        assert error <= (allowed * float(jnp.finfo(case.dtype).eps) + floor) * max(size, 1)

    for actual, right in zip(value, program.answer(), strict=True):
        floor = FINITE_DIFFERENCES if "jacobian" in case.operation else 0
        assert_near(actual, right, np.abs(right).max(), floor)
    if case.derivative == "jvp":
        for actual, right in zip(derivative, expected, strict=True):
            assert_near(actual, right, np.abs(right).max(), FINITE_DIFFERENCES)
    elif case.derivative != "value":
        terms = np.hstack(
            [np.ravel(np.float64(derivative[k]) * np.float64(probe[k])) for k in probe]
        )
        assert_near(terms.sum(), expected[0], np.linalg.norm(terms), FINITE_DIFFERENCES)


def check_each(check, cases):
    for case in cases:
        try:
            check(case)
        except Exception as error:
            error.add_note(repr(case))
            raise


# These need three choices or more at once.
_PLAIN = Case(
    "", *["absent"] * 5, "value", "point", "mnr", "jit", "all equal", "float32", DEFAULT
)
DELICATE = [
    _PLAIN._replace(
        operation="jacobian",
        smoothing="by row",
        transformation="explicit, split rows",
        shape="one point",
    ),
    _PLAIN._replace(
        operation="distance",
        slopes="shared",
        derivative="vjp",
        argument="slopes",
        layout="mrn",
        transformation="vmap n",
    ),
    _PLAIN._replace(
        operation="jacobian, applied outside", slopes="by map", transformation="vmap m"
    ),
    _PLAIN._replace(
        operation="project_bounded",
        bounds="shared",
        derivative="vjp",
        argument="bounds",
        transformation="explicit",
    ),
]


@pytest.mark.parametrize(
    "case",
    covering(2) + [a for a in DELICATE if a.transformation in CHOICES.transformation],
    ids=str,
)
def test_every_pair_of_choices(case):
    check_types(case)
    check_numbers(case)


@pytest.mark.exhaustive
@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_triple_of_choices(operation):
    jax.clear_caches()  # each executable takes memory maps
    check_each(check_numbers, [case for case in covering(3) if case.operation == operation])


@pytest.mark.exhaustive
@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_types_of_every_combination(operation):
    check_each(check_types, every_case(operation))
