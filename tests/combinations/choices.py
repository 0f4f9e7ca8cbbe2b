"""What a user can choose in one call, and samples that cover the choices together."""

import itertools
import random
from collections import Counter
from functools import cache
from typing import NamedTuple

import host
from combinations.operations import OPERATIONS

import esoc_jax as esoc

# The batch axes m and n, then p and q. With "one point" only the options have a batch.
SHAPES = {
    "all different": (2, 4, 3, 5),
    "wide": (4, 2, 10, 6),
    "all equal": (4, 4, 4, 4),
    "all 1": (1, 1, 1, 1),
    "no batch": (None, None, 2, 2),
    "one point": (2, 2, 2, 2),
}
OPTIONS = ("slopes", "smoothing", "bounds", "scales", "weights")
MAPPED = {"vmap m": "m", "vmap n": "n", "nested vmap": "nm"}  # outermost first
MESHES = ("automatic", "explicit", "explicit, split rows", "half explicit", "shard_map")
DEFAULT = host.default_implementation()
ORDERS = {"value": 0, "jvp": 1, "vjp": 1, "hessian": 2}


class Case(NamedTuple):
    operation: str
    slopes: str
    smoothing: str
    bounds: str
    scales: str
    weights: str
    derivative: str
    argument: str  # which is differentiated
    layout: str  # the order of the axes, where r holds a row
    transformation: str
    shape: str
    dtype: str
    implementation: str

    def __str__(self):
        options = (
            f"{k} {getattr(self, k)}" for k in OPTIONS if getattr(self, k) != "absent"
        )
        return "-".join([self.operation, *options, *self[len(OPTIONS) + 1 :]])


CHOICES = Case(
    tuple(OPERATIONS),
    *[("absent", "shared", "by row", "by map")] * len(OPTIONS),
    tuple(ORDERS),
    ("point", *OPTIONS),
    ("mnr", "mrn", "rmn"),
    ("eager", "jit", *MAPPED, *MESHES * (not host.tests_a_gpu)),  # a mesh is of CPUs
    tuple(SHAPES),
    ("float16", "bfloat16", "float32", "float64"),
    esoc.implementations(),
)


def repaired(case):
    """The case itself if it makes sense, and otherwise a plainer one."""
    operation = OPERATIONS[case.operation]
    case = case._replace(**{k: "absent" for k in OPTIONS if k not in operation.options})
    if case.transformation != "vmap m" or case.shape == "no batch":
        case = case._replace(
            **{k: "shared" for k in OPTIONS if getattr(case, k) == "by map"}
        )
    if ORDERS[case.derivative] > operation.orders:
        case = case._replace(derivative="value")
    if case.derivative == "value" or getattr(case, case.argument, None) == "absent":
        case = case._replace(argument="point")
    if not operation.has_axis:
        case = case._replace(layout="mnr")
    if case.operation == "product" and case.slopes == "by row":
        case = case._replace(slopes="shared")  # a factor's slopes have no batch
    is_by_row = "by row" in (getattr(case, name) for name in OPTIONS)
    if case.shape == "one point" and (not is_by_row or "optimizer" in case.operation):
        case = case._replace(shape="all equal")
    if case.shape == "one point" and operation.is_cone and case.layout == "mrn":
        case = case._replace(layout="rmn")  # a vector has no axis -2
    if case.shape == "no batch" and case.transformation in MAPPED:
        case = case._replace(transformation="jit")
    if host.tests_a_gpu and case.dtype == "float64":  # which the fused kernel refuses
        case = case._replace(implementation="xla")
    return case


def every_case(operation):
    """Tracing does not depend on the implementation. The dtypes take turns."""
    axes = CHOICES._replace(operation=[operation], dtype=[None], implementation=["xla"])
    lacking = set(OPTIONS) - set(OPERATIONS[operation].options)
    axes = axes._replace(**dict.fromkeys(lacking, ("absent",)))
    cases = (
        case for case in map(Case._make, itertools.product(*axes)) if repaired(case) == case
    )
    rng = random.Random(operation)
    return [case._replace(dtype=rng.choice(CHOICES.dtype)) for case in cases]


def cost(case):
    """Roughly, of compiling it."""
    options = sum(getattr(case, name) != "absent" for name in OPTIONS)
    size = 1 + options + 2 * (case.implementation != DEFAULT) + (case.argument != "point")
    return size * 2 ** ORDERS[case.derivative]


def meetings(case, strength):
    return set(itertools.combinations(enumerate(case), strength))


def _cheaper(case):
    """Cases that differ from it in one choice, and in what must follow from that."""
    for name, choices in CHOICES._asdict().items():
        plain = DEFAULT if name == "implementation" else choices[0]
        if cost(other := repaired(case._replace(**{name: plain}))) < cost(case):
            yield other


def pruned(cases, strength):
    """With the same meetings. Each case loses the costly choices that others cover."""
    counts = Counter(each for case in cases for each in meetings(case, strength))
    kept = []
    for case in sorted(cases, key=cost, reverse=True):
        counts.subtract(meetings(case, strength))
        if own := {each for each in meetings(case, strength) if not counts[each]}:
            while others := [a for a in _cheaper(case) if own <= meetings(a, strength)]:
                case = min(others, key=cost)
            counts.update(meetings(case, strength))
            kept.append(case)
    return kept


@cache
def covering(strength):
    """Seeded cases among which any `strength` choices meet, if they can."""
    rng = random.Random(strength)

    def worth(case):
        return len(meetings(case, strength) & unmet) / cost(case)

    def candidates(meeting):
        fixed = dict(meeting)
        if "by map" in fixed.values():  # which chance would seldom bring about
            fixed.setdefault(Case._fields.index("transformation"), "vmap m")
        for _ in range(100 * strength**2):
            drawn = (fixed.get(i) or rng.choice(each) for i, each in enumerate(CHOICES))
            case = repaired(Case(*drawn))
            if all(case[i] == choice for i, choice in meeting):
                yield case

    every = [
        tuple(zip(places, choices, strict=True))
        for places in itertools.combinations(range(len(CHOICES)), strength)
        for choices in itertools.product(*(CHOICES[i] for i in places))
    ]
    unmet, cases = set(every), []
    for meeting in sorted(every, key=lambda each: -sum(len(CHOICES[i]) for i, _ in each)):
        if meeting in unmet and (some := list(itertools.islice(candidates(meeting), 20))):
            cases.append(max(some, key=worth))
            unmet -= meetings(cases[-1], strength)
    return pruned(cases, strength)
