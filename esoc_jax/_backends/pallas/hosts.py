"""Where the fused kernels can run. Each obstacle is a sentence or two for the user."""

from collections.abc import Sequence

import jax

from ..._base.moved import warn_moved

_AMPERE, _HOPPER = 8, 9  # the major numbers of their compute capabilities
# An older JAX emits an instruction of Hopper's for every chip. On one that lacks it, the
# compiler aborts the process.
_OLDEST_JAX_FOR_AMPERE = (0, 11)
_MAX_LOCAL_GPUS = 8  # on a later device Mosaic GPU's runtime aborts the process


def _generation(device: jax.Device) -> int:
    """Zero unless it is NVIDIA's. Other vendors' capabilities are not numbers."""
    if not hasattr(device, "compute_capability"):
        warn_moved("Device.compute_capability", "GPUs take implementation='xla'")
        return 0
    major = str(device.compute_capability).split(".")[0]
    return int(major) if major.isdigit() else 0


def is_ampere_or_later(device: jax.Device) -> bool:
    return _generation(device) >= _AMPERE


def obstacle(platform: str | None, gpus: Sequence[jax.Device] = ()) -> str | None:
    """`gpus` are those that the program is for. An export has none."""
    if platform in ("cpu", "tpu"):
        return None
    if platform != "cuda":
        return "it runs on NVIDIA GPUs, on TPUs, and in an interpreter on CPU."
    if gpus and not any(map(is_ampere_or_later, gpus)):
        return (
            f"it needs an NVIDIA GPU of compute capability {_AMPERE}.0 or more, and this "
            f"is a {gpus[0].device_kind}. Pass implementation=None or 'xla'."
        )
    oldest = min(map(_generation, gpus), default=0)
    if oldest < _HOPPER and jax.__version_info__ < _OLDEST_JAX_FOR_AMPERE:
        return (
            f"with JAX {jax.__version__} it compiles only for a GPU that is known to have "
            f"compute capability {_HOPPER}.0 or more. With Python 3.12 or newer, run "
            '`pip install -U "jax[cuda13]"`.'
        )
    return None


def obstacle_on_host(gpus: Sequence[jax.Device]) -> str | None:
    """Why the kernel is no default for a process that has these GPUs."""
    if not gpus:
        return "there is no GPU on which to check it."
    if len({device.device_kind for device in gpus}) > 1:
        return (
            "this host has several models of GPU, and Mosaic GPU assembles only for the "
            "first. Show it one model with CUDA_VISIBLE_DEVICES."
        )
    if any((device.local_hardware_id or 0) >= _MAX_LOCAL_GPUS for device in gpus):
        return (
            f"Mosaic GPU aborts on a GPU numbered {_MAX_LOCAL_GPUS} or higher. Show it "
            "fewer with CUDA_VISIBLE_DEVICES."
        )
    return obstacle("cuda", gpus)
