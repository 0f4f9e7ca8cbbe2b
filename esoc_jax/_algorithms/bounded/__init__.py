"""The projection with bounds on x and on ‖u‖."""

from ..family import Family, KernelId, Routine
from .jacobian import change, product
from .projection import BoundedRoot, project

BOUNDED = Family(
    "bounded",
    solve=Routine(project, KernelId.BOUNDED, (5, 1), searches=True),
    product=Routine(product, KernelId.BOUNDED_PRODUCT, (4, 2)),
    options=("lower", "upper", "max_norm"),
    root=BoundedRoot,
    change=change,
    sorts=True,
)
