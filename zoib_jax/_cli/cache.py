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
        # JAX 0.10 cannot keep a limit in a folder that holds entries written without one.
        folder = platformdirs.user_cache_path("zoib_jax") / "programs"
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def discard_if_damaged(warning: str) -> bool:
    """JAX never overwrites an entry, so one that it cannot read would stay damaged for ever.

    Its warning names only the program, so every entry of that program goes.
    """
    match = _DAMAGED.match(warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if match and folder:
        for file in Path(folder).glob(f"{glob.escape(match[1])}-*"):
            with contextlib.suppress(OSError):
                file.unlink()
    return bool(match)
