"""Projected versions of Optax's optimizers."""

from ._adam import projected_adam
from ._transformation import keep_params_in

__all__ = ["keep_params_in", "projected_adam"]
