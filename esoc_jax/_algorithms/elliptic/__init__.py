"""The projection with scales. The C++ does not have its smoothed form."""

from dataclasses import replace

from ..family import Family, KernelId, Routine
from .jacobian import change, product
from .projection import EllipticRoot, project

_SOLVE = Routine(project, KernelId.ELLIPTIC, (4, 3), searches=True)
_PRODUCT = Routine(product, KernelId.ELLIPTIC_PRODUCT, (6, 6))

ELLIPTIC = Family("elliptic", _SOLVE, _PRODUCT, ("scales",), EllipticRoot, change)
SMOOTHED_ELLIPTIC = replace(
    ELLIPTIC,
    name="smoothed elliptic",
    solve=_SOLVE._replace(kernel_id=None),
    product=_PRODUCT._replace(kernel_id=None),
    options=("scales", "smoothing"),
)
