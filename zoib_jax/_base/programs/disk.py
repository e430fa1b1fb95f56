"""What is slow to make and holds no data, kept on disk for the user's later processes.

An entry is one file, named by a hash of all that its contents depend on. JAX's own cache is keyed
on a traced program, so it cannot spare the tracing, and it is a setting of the whole process.
"""

import contextlib
import functools
import gzip
import hashlib
import importlib.metadata
import io
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs

from zoib_jax._base.files import write_atomically

Value = TypeVar("Value")

MOST_BYTES = 200 * 2**20
_SUFFIX = ".zoib-program"
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy", "tensorflow-probability", "tfp-nightly")
_KNOWN_CODE = {"builtins", "collections", "functools", "jax", "jaxlib", "numpy", "zoib_jax"}


def _software() -> bytes:
    """A hash of the package's source, and of the versions of what it is built on."""
    installed = (x for name in _LIBRARIES for x in importlib.metadata.distributions(name=name))
    digest = hashlib.sha256(repr([sys.version, *(x.version for x in installed)]).encode())
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


# Taken now, because an upgrade can change the files under a process that runs the old code.
_SOFTWARE = _software()


class _KeyPickler(pickle.Pickler):
    """It refuses a user's classes and functions, whose code can change and may hold data."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type) or hasattr(value, "__qualname__")
        if is_code and str(value.__module__).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(value)
        return NotImplemented


def folder() -> Path | None:
    """Where entries go, unless the cache is turned off."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if chosen := settings["jax_compilation_cache_dir"]:
        return None if "://" in str(chosen) else Path(chosen).expanduser() / "zoib_jax-programs"
    return platformdirs.user_cache_path("zoib_jax") / "programs"


def _is_private(path: Path) -> bool:
    """Entries are code, so whoever could write one could run anything as this user."""
    if sys.platform == "win32":  # its user folders are private, and it has no such modes
        return True
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o077


def _file_for(key: Any) -> Path | None:
    place = folder()
    if place is None:
        return None
    with io.BytesIO() as stream:
        pickler = _KeyPickler(stream)
        pickler.fast = True  # or equal keys would differ by which of their parts are shared
        pickler.dump(key)
        name = hashlib.sha256(_SOFTWARE + stream.getvalue()).hexdigest()
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    return place / (name + _SUFFIX) if _is_private(place) else None


def _prune(place: Path) -> None:
    """Remove the entries that were used longest ago, and drafts that a killed process left."""
    entries = []
    for file in (*place.glob(f"*{_SUFFIX}"), *place.glob("zoib-jax-*.part")):
        with contextlib.suppress(FileNotFoundError):  # another process may be pruning too
            status = file.stat()
            entries.append((status.st_mtime, status.st_size, file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            file.unlink(missing_ok=True)


def _as_it_is(value: Any) -> Any:
    return value


def kept(
    key: Callable[[], Any],
    make: Callable[[], Value],
    pack: Callable[[Value], Any] = _as_it_is,
    unpack: Callable[[Any], Value] = _as_it_is,
) -> Value:
    """What `make` gave for this key in any process, or else what it gives now.

    The cache serves speed alone, so no fault in it is an error: not a damaged entry, a full or
    read-only disk, a key that holds a user's code, nor a value that cannot be packed.
    """
    file = None
    with contextlib.suppress(Exception):
        if file := _file_for(key()):
            # gzip's checksum finds any damage before a byte is unpickled.
            name, packed = pickle.loads(gzip.decompress(file.read_bytes()))
            if name == file.name:  # or it is a whole entry, but for another key
                value = unpack(packed)
                with contextlib.suppress(OSError):
                    os.utime(file)
                return value
    value = make()
    if file:
        with contextlib.suppress(Exception):
            entry = pickle.dumps((file.name, pack(value)))
            write_atomically(file, gzip.compress(entry, compresslevel=1))
            _prune(file.parent)
    return value


def once(make: Callable[[], Value]) -> Callable[[], Value]:
    """A function of nothing, whose value is kept in this process and on disk."""
    name = (make.__module__, make.__qualname__)
    return functools.cache(functools.partial(kept, lambda: name, make))
