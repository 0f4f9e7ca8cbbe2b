"""CVXPY models as differentiable layers."""

from .._base.extras import importing_extra

with importing_extra("cvxpy"):
    from ._layer import CvxpyLayer

__all__ = ["CvxpyLayer"]
