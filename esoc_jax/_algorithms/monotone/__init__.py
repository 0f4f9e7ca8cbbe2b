"""The projection onto the monotone cone."""

from ..family import Family, KernelId, Routine
from .jacobian import product, product_by_columns
from .projection import project, project_by_columns

MONOTONE = Family(
    "monotone",
    solve=Routine(project, KernelId.MONOTONE, (0, 6), project_by_columns, searches=True),
    product=Routine(product, KernelId.MONOTONE_PRODUCT, (0, 8), product_by_columns),
    is_ordered=True,
)
