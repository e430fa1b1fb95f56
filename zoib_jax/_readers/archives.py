"""Unpack a compressed file, up to a limit."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from zoib_jax._base import limits
from zoib_jax._base.errors import warn
from zoib_jax._base.wording import examples
from zoib_jax._readers.readstat import catalogues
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
            labels = list(map(archive.open, _catalogues(name, archive.namelist())))
        else:
            name = file.stem
            source = stack.enter_context(_STREAMS[ending](file))
            beside = {x.name.removesuffix(file.suffix): x for x in file.parent.glob("*.*")}
            labels = [_opened(beside[catalogue]) for catalogue in catalogues(name, beside)]
        # Only the ending is kept, so that no name in an archive decides where anything is written.
        inner = Path(folder, "data" + PurePosixPath(name).suffix)
        _copy(source, inner)
        for catalogue, stem in zip(labels, ("formats", "data"), strict=False):
            _copy(stack.enter_context(catalogue), Path(folder, f"{stem}.sas7bcat"))
        yield inner, options


def _opened(file: Path) -> IO[bytes]:
    return _STREAMS.get(file.suffix.lower(), open)(file, "rb")


def _catalogues(data: str, members: list[str]) -> list[str]:
    """An archive's only SAS catalogue belongs to its data, wherever it lies."""
    beside = catalogues(data, members)
    visible = [name for name in members if not PurePosixPath(name).name.startswith(".")]
    every = [name for name in visible if name.lower().endswith(".sas7bcat")]
    if beside or not data.lower().endswith(".sas7bdat"):
        return beside
    if len(every) > 1:
        warn(
            "unread_catalogues",
            f"None of the catalogues {examples(every)} is read, so values have no labels.",
            "Put the right one beside the data, as formats.sas7bcat.",
        )
        return []
    return every


def _copy(source: IO[bytes], file: Path) -> None:
    with file.open("wb") as target:
        while block := source.read(2**24):
            target.write(block)
            remedy = "Keep only the rows and columns that you need."
            limits.enforce("bytes once unpacked", target.tell(), limits.FILE_BYTES, remedy)
