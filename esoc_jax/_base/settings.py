"""The settings that shape a program, and how to bring them back for a rule that runs later.

JAX runs derivative, batching and lowering rules after the user's `with` blocks have ended.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import jax
import numpy as np

VARIABLE = "ESOC_IMPLEMENTATION"

# What `implementation=None` means. JAX makes it part of the key of every cache.
implementation_setting = jax.make_user_context(os.environ.get(VARIABLE) or None)


def precision_of(tree: object) -> AbstractContextManager[object]:
    """Turns 64-bit types on if the arrays have them, as they were when these were made."""
    dtypes = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(tree))
    is_wide = any(dtype is not None and dtype == np.float64 for dtype in dtypes)
    return jax.enable_x64(True) if is_wide else nullcontext()


@contextmanager
def for_kernels(arrays: object) -> Iterator[None]:
    """Shuts out the caller's settings, so that a kernel is always traced alike."""
    with (
        precision_of(arrays),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


class Settings(NamedTuple):
    """All that a rule needs in order to trace the user's own functions and cones again."""

    implementation: str | None
    x64: bool
    dtype_promotion: str
    rank_promotion: str
    matmul_precision: str | None

    @classmethod
    def current(cls) -> "Settings":
        return cls(
            implementation_setting.value,
            jax.enable_x64.value,
            jax.numpy_dtype_promotion.value,
            jax.numpy_rank_promotion.value,
            jax.default_matmul_precision.value,
        )

    @contextmanager
    def restored(self) -> Iterator[None]:
        with (
            implementation_setting(self.implementation),
            jax.enable_x64(self.x64),
            jax.numpy_dtype_promotion(self.dtype_promotion),
            jax.numpy_rank_promotion(self.rank_promotion),
            jax.default_matmul_precision(self.matmul_precision),
        ):
            yield
