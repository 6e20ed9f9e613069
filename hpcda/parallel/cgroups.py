"""The memory limits that a scheduler or a container has put on this process, on Linux.

The kernel's admin guide describes the files, in cgroup-v2.rst and cgroup-v1/memory.rst.
"""

import re
from contextlib import suppress
from pathlib import Path


def memory_limits(proc: Path = Path("/proc/self")) -> dict[int, int]:
    """The limit in bytes of this process's control group and of each one above it.

    The keys are the groups' inode numbers, which are the same for all processes of a node.
    """
    limits = {}
    for folder, name in _groups(proc):
        with suppress(OSError, ValueError):  # the group has no limit, or has "max"
            limit = int((folder / name).read_text())
            limits[folder.stat().st_ino] = limit
        # In version 1, this also covers the groups above a container's, which it cannot see.
        with suppress(OSError, KeyError):
            stat = (folder / "memory.stat").read_text()
            if found := re.search(r"^hierarchical_memory_limit (\d+)", stat, re.MULTILINE):
                limits[folder.stat().st_ino] = min(limits[folder.stat().st_ino], int(found[1]))
    return limits


def _groups(proc: Path) -> list[tuple[Path, str]]:
    """The folder of each group that holds this process, and the name of its limit's file."""
    try:
        memberships, mounts = (
            (proc / name).read_text(errors="surrogateescape").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    paths = {}  # by controller; version 2 names none
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        paths.update(dict.fromkeys(controllers.split(","), Path(group)))
    groups = []
    for line in mounts:
        place, _, system = line.partition(" - ")
        if system.startswith("cgroup2 ") and "" in paths:
            path, name = paths[""], "memory.max"
        elif re.match(r"cgroup .*[ ,]memory(,|$)", system) and "memory" in paths:
            path, name = paths["memory"], "memory.limit_in_bytes"
        else:
            continue
        # A mount may show only the part of the hierarchy below `root`.
        root, mount = (Path(word.replace(r"\040", " ")) for word in place.split()[3:5])
        if path.is_relative_to(root) and ".." not in path.relative_to(root).parts:
            inner = path.relative_to(root)
            groups += [(mount / each, name) for each in (inner, *inner.parents)]
    return groups
