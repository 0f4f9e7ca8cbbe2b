"""What users store in pickles, checkpoints and exports, and how an old one opens."""

from . import modules  # noqa: F401
from .export import register_for_export, register_static

__all__ = ["register_for_export", "register_static"]
