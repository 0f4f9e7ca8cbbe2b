"""The modules that users' pickles and exports name, where the code has since moved."""

import sys
from types import ModuleType
from typing import Any

from ._algorithms import operations
from ._functions import jacobian, membership, projection


class _OperandsOfVersion1:
    """Unpickling this gives `Operands`, whose fields are now more and in another order."""

    def __new__(cls, point: Any, slopes: Any, active_set: Any, tangent: Any) -> Any:
        return operations.Operands(point, slopes, active_set=active_set, tangent=tangent)


def _module(name: str, **contents: object) -> ModuleType:
    module = ModuleType(f"{__package__}.{name}")
    vars(module).update(contents)
    return module


_MODULES = {
    "_jacobian": jacobian,
    "_membership": membership,
    "_projection": projection,
    "_kernels": _module("_kernels"),
    "_kernels.operations": _module(
        "_kernels.operations",
        ActiveSet=operations.ActiveSet,
        Operands=_OperandsOfVersion1,
        Operation=operations.Operation,
    ),
}
sys.modules.update({f"{__package__}.{name}": each for name, each in _MODULES.items()})
