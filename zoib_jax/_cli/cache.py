"""Compiled programs on disk. The command owns its process, so it may configure JAX."""

import contextlib
import glob
import os
import re
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 200 * 2**20
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def configure(enabled: bool) -> None:
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        folder = platformdirs.user_cache_path("zoib_jax")
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            prune(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def prune(folder: Path) -> None:
    """Keep the entries that were used last, up to the limit."""
    with contextlib.suppress(OSError):  # another run may be pruning too
        entries = {file: file.stat() for file in folder.glob("*-cache")}
        total = 0
        for file in sorted(entries, key=lambda f: -max(entries[f].st_atime, entries[f].st_mtime)):
            total += entries[file].st_size
            if total > MOST_BYTES:
                file.unlink()


def discard_if_damaged(warning: str) -> bool:
    """JAX never overwrites an entry, so one that it cannot read would stay damaged for ever.

    Its warning names only the program, so every entry of that program goes.
    """
    found = _DAMAGED.match(warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if found and folder:
        for file in Path(folder).glob(f"{glob.escape(found[1])}-*-cache"):
            with contextlib.suppress(OSError):
                file.unlink()
    return bool(found)
