"""How much memory this process may take: the machine's, or less under a limit."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# Linux lists a process's control groups in the first, and keeps their limits under the second.
_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


class Allowance(NamedTuple):
    """A number of bytes, and the words that come before it in a message."""

    size: int
    source: str


def memory_allowance() -> Allowance:
    """Return the tightest bound on what more this process can allocate.

    The machine's memory counts in full, since other programs give way or are swapped out. A limit
    is strict, so what the process already holds is taken from it.
    """
    import psutil

    held = psutil.Process().memory_info()
    bounds = [Allowance(psutil.virtual_memory().total, "this machine has")]
    if sys.platform == "linux":  # macOS does not enforce these limits, and Windows has none
        import resource

        for kind, flag, used in (
            (resource.RLIMIT_AS, "-v", held.vms),
            (resource.RLIMIT_DATA, "-d", held.data),
        ):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                bounds.append(Allowance(max(limit - used, 0), f"`ulimit {flag}` leaves"))
        for limit in _control_group_limits():
            left = max(limit - held.rss, 0)
            bounds.append(Allowance(left, "the memory limit of this container or job leaves"))
    return min(bounds)


def _control_group_limits() -> Iterator[int]:
    """Yield the limits that Docker, Kubernetes, Slurm or systemd have put on this process."""
    try:
        memberships = _MEMBERSHIP.read_text("utf-8", "replace").splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 of control groups
            root, name = _CONTROL_GROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, name = _CONTROL_GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        # A group is bound by all those above it. A container may see its own as the root.
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            try:
                yield int((root / folder / name).read_bytes())
            except (OSError, ValueError):  # no such file, or "max" for no limit
                continue
