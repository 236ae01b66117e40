"""The cores and the memory that this process may use, which can be less than the machine has."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# In versions 2 and 1 of Linux's control groups: the limit, the use, and what of it can be freed.
_MEMORY_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_memory() -> int:
    """In bytes. A container's limit may be set on its own control group, or on any above it."""
    free = psutil.virtual_memory().available
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in _MEMORY_FILES:
                own = Path(path.lstrip("/"))
                for group in (own, *own.parents):
                    with suppress(OSError, ValueError):  # it has no such files, or no limit
                        folder = _GROUPS / controller / group
                        free = min(free, _room_in(folder, *_MEMORY_FILES[controller]))
    return free


def _room_in(group: Path, limit: str, used: str, cached: str) -> int:
    room = int((group / limit).read_text()) - int((group / used).read_text())
    with suppress(OSError, KeyError):
        room += int(dict(map(str.split, (group / "memory.stat").read_text().splitlines()))[cached])
    return room
