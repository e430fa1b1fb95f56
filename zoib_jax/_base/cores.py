"""How many cores the process may really use."""

import functools
import math
import os
from pathlib import Path


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(visible or 1, quota())), 1)


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


@functools.cache
def quota(root: Path = Path("/")) -> float:
    """The tightest CPU quota, in cores, of the process's control group and those above it."""
    groups = {Path(line.split(":", 2)[-1]) for line in _words(root / "proc/self/cgroup")}
    least = math.inf
    for group in {Path("/"), *groups, *(above for inner in groups for above in inner.parents)}:
        new, old = (root / f"sys/fs/cgroup/{kind}/{group}" for kind in (".", "cpu"))
        words = _words(new / "cpu.max") or [
            word for name in ("quota", "period") for word in _words(old / f"cpu.cfs_{name}_us")
        ]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            least = min(least, int(words[0]) / int(words[1]))
    return least
