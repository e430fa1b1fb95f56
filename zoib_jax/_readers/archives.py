"""Unpack a compressed file, up to a limit."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from zoib_jax._base import limits
from zoib_jax._readers.sheet import Options, choose

_STREAMS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


@contextlib.contextmanager
def unpacked(
    file: Path, options: Options, endings: Collection[str]
) -> Iterator[tuple[Path, Options]]:
    """The file inside, or the file itself; and the options, less a `table` that chose it."""
    ending = file.suffix.lower()
    if ending != ".zip" and ending not in _STREAMS:
        yield file, options
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        if ending == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = {
                name: name
                for name in archive.namelist()
                if (path := PurePosixPath(name)).suffix.lower() in endings
                and path.suffix
                and not path.name.startswith(".")
            }
            chooses = len(members) > 1 or options.table in members
            name = choose(members, options.table if chooses else None, "file")
            options = options._replace(table=None) if chooses else options
            source = stack.enter_context(archive.open(name))
        else:
            name, source = file.stem, stack.enter_context(_STREAMS[ending](file))
        # Only the ending is kept, so that no name in an archive decides where anything is written.
        inner = Path(folder, "data" + PurePosixPath(name).suffix)
        with inner.open("wb") as target:
            while block := source.read(2**24):
                target.write(block)
                remedy = "Keep only the rows and columns that you need."
                limits.enforce("bytes once unpacked", target.tell(), limits.FILE_BYTES, remedy)
        yield inner, options
