"""The smoothed projection."""

from ..family import Family, KernelId, Routine
from .jacobian import change, product
from .projection import SmoothedRoot, project

SMOOTHED = Family(
    "smoothed",
    solve=Routine(project, KernelId.SMOOTHED, (4, 1), searches=True),
    product=Routine(product, KernelId.SMOOTHED_PRODUCT, (5, 2)),
    options=("smoothing",),
    root=SmoothedRoot,
    change=change,
)
