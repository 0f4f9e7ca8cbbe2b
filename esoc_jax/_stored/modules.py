"""The modules that pickles and exports name, where the code has since moved."""

import importlib
import sys
from types import ModuleType

# Each old module's new home, and the names that differ there.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "_jacobian": ("_functions.jacobian", {}),
    "_membership": ("_functions.membership", {}),
    "_projection": ("_functions.projection", {}),
    "_kernels": ("_stored", {}),
    "_kernels.operations": ("_stored.jacobians", {"Operands": "OperandsOfVersion1"}),
    "_algorithms.operations": ("_stored.jacobians", {}),
    "cones._frozen": ("cones._base", {"_Constant": "Constant"}),
}


class _Moved(ModuleType):
    """It imports its new home only when a name is asked for."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        home, renamed = _MOVED[self.__name__.removeprefix("esoc_jax.")]
        return getattr(importlib.import_module(f"esoc_jax.{home}"), renamed.get(name, name))


sys.modules.update({f"esoc_jax.{name}": _Moved(f"esoc_jax.{name}") for name in _MOVED})
