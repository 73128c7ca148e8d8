"""The memory and cores that this process may use, and the refusal of what cannot fit."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path

_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit. NumPy raises either base class for one, by its size."""


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if `n_bytes` exceed the memory that this process may use.

    The message reads "{what} needs about 80 GB of memory, but ... {remedy}", so `remedy` is a whole
    sentence. What is in use already is not counted, since the answer should not depend on the
    moment: give a size that is certainly needed.
    """
    limit = memory_limit()
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} needs about {_in_words(n_bytes)} of memory, but this process may use "
            f"{_in_words(limit)}. {remedy}"
        )


def memory_limit() -> int:
    """The least of the physical memory, the address space limit and a container's limit."""
    return min([sys.maxsize, *_machine_limits(), *_address_space_limits()])


def available_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _machine_limits() -> tuple[int, ...]:
    if sys.platform == "win32":
        return _windows_memory()
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = (physical, *_cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))
    # sysconf gives -1 for a value that it does not know.
    return tuple(limit for limit in limits if limit > 0)


def _windows_memory() -> tuple[int, ...]:
    # MEMORYSTATUSEX has 64 bytes: its own length comes first, the physical memory at byte 8.
    status = (ctypes.c_uint64 * 8)(64)
    found = sys.platform == "win32" and ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
    return (status[1],) if found else ()


def _address_space_limits() -> tuple[int, ...]:
    if sys.platform == "win32":
        return ()
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_AS)
    return () if soft == resource.RLIM_INFINITY else (soft,)


def _cgroup_limits(membership: Path, mount: Path) -> list[int]:
    """The limits of this process's Linux control group and those above it, in both versions."""
    files = []
    for line in _text(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                files.append(mount / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(mount / "memory" / folder / "memory.limit_in_bytes")
    return [int(text) for text in map(_text, files) if text.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _in_words(n_bytes: float) -> str:
    size = float(min(n_bytes, 1e300))
    for unit in _UNITS[:-1]:
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} {_UNITS[-1]}"
