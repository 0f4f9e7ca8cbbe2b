"""The projection onto the cone itself, with or without slopes."""

from ..family import Family, KernelId, Routine
from .jacobian import jacobian_product, root_and_change, slope_product, slope_pullback
from .membership import contains
from .projection import ActiveSet, distance, project

EXACT = Family(
    "exact",
    solve=Routine(project, KernelId.PROJECT, (2, 1), has_tpu_kernel=True, searches=True),
    product=Routine(jacobian_product, KernelId.JACOBIAN_PRODUCT, (2, 2)),
    root=ActiveSet,
    sorts=True,
    distance=Routine(
        distance, KernelId.DISTANCE, (2, 1), has_tpu_kernel=True, searches=True
    ),
    contains=Routine(contains, KernelId.CONTAINS, (2, 1)),
    slope_product=Routine(slope_product),
    slope_pullback=Routine(
        slope_pullback, KernelId.SLOPE_PULLBACK, (2, 2), root_and_change
    ),
)
