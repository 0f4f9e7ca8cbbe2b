"""The format of a stored Jacobian. The library's own records may change, but not these.

Checkpoints hold the names of their fields, and pickles and exports hold their order.
"""

import dataclasses
from typing import Any, NamedTuple

import jax

from .. import _arguments
from .._algorithms.families import family_of
from .export import register_static


class Operands(NamedTuple):
    point: Any
    slopes: Any = None
    parameters: Any = None  # the smoothing, or an Ellipse
    active_set: Any = None  # one of the three roots
    tangent: None = None


class Ellipse(NamedTuple):
    scales: Any
    smoothing: Any = None


class ActiveSet(NamedTuple):
    scale: Any
    cut: Any


class SmoothedRoot(NamedTuple):
    near: Any
    rest: Any


class EllipticRoot(NamedTuple):
    multiplier: Any
    s: Any


@dataclasses.dataclass(frozen=True)
class Operation:
    kind: str
    part: str
    p: int
    implementation: str | None
    residuals: bool = False
    inner_axes: int = 0


class OperandsOfVersion1:
    """Unpickling this gives `Operands`, whose fields are now more and in another order."""

    def __new__(cls, point: Any, slopes: Any, active_set: Any, tangent: Any) -> Any:
        return Operands(point, slopes, active_set=active_set, tangent=tangent)


def to_store(
    at: _arguments.Operands, p: int, implementation: str | None, inner_axes: int
) -> tuple[Operands, Operation]:
    parameters: Any = at.smoothing
    root: Any
    if at.scales is not None:
        kind, root, parameters = "elliptic", EllipticRoot, Ellipse(at.scales, at.smoothing)
    elif at.smoothing is not None:
        kind, root = "smoothed", SmoothedRoot
    else:
        kind, root = "jacobian", ActiveSet
    operation = Operation(f"{kind}_product", "primal", p, implementation, False, inner_axes)
    return Operands(at.point, at.slopes, parameters, root(*at.root)), operation


def from_store(stored: Operands) -> _arguments.Operands:
    is_elliptic = isinstance(stored.parameters, Ellipse)
    options = stored.parameters if is_elliptic else (None, stored.parameters)
    at = _arguments.Operands(stored.point, stored.slopes, *options)
    root: Any = family_of(at).root
    return at._replace(root=root(*stored.active_set))


register_static(Operation, dataclasses.astuple, lambda a: Operation(*a), "Operation")
# Operands are read by position, as a field was once renamed.
jax.export.register_pytree_node_serialization(
    Operands,
    serialized_name="esoc_jax.Operands",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
    from_children=lambda _, children: Operands(*children),
)
for _record in (ActiveSet, SmoothedRoot, Ellipse, EllipticRoot):
    jax.export.register_namedtuple_serialization(
        _record, serialized_name=f"esoc_jax.{_record.__name__}"
    )
