"""How much memory this process may take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_USUAL_MEMORY = 16 << 30  # where the system does not tell
# By a cgroup's controller, which is empty in version 2: its folder, and its limit's file.
_CGROUP_FILES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def _files_of_limits(root: Path) -> Iterator[Path]:
    """Those of the process's own cgroups, and of each group above them."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            group = PurePosixPath(own.lstrip("/"))
            for controller in _CGROUP_FILES.keys() & controllers.split(","):
                folder, name = _CGROUP_FILES[controller]
                for each in (group, *group.parents):
                    yield root / "sys/fs/cgroup" / folder / each / name


def memory_limit(root: Path = Path("/")) -> int:
    """In bytes: the least of the machine's, its cgroups' and `ulimit`'s."""
    limits = []
    with suppress(AttributeError, ImportError, OSError, ValueError):  # as on Windows
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
            limits.append(resource.getrlimit(kind)[0])
    for path in _files_of_limits(root):
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min((each for each in limits if each > 0), default=_USUAL_MEMORY)
