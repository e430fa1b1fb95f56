"""Paths that users give, and writes that an interruption leaves either undone or complete."""

import contextlib
import errno
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from zoib_jax._base.errors import InputError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def explaining(action: str, path: PathLike, remedy: str) -> Iterator[Path]:
    """The path, with whatever the system refuses to do with it raised as an `InputError`."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Cannot {action} {path!r}, which is no path. {remedy}")
    expanded = Path(os.path.expanduser(path))
    try:
        yield expanded
    except OSError as error:
        reason = error.strerror or str(error)
        if error.filename and Path(error.filename).parent == expanded:  # one file of a folder
            reason += f" ({Path(error.filename).name})"
        raise InputError(f"Cannot {action} {os.fspath(path)!r}: {reason}. {remedy}") from error


def existing_file(path: PathLike) -> Path:
    remedy = "Check its name and folder."
    with explaining("read", path, remedy) as file:
        if not file.is_file():
            raise InputError(f"There is no file {str(file)!r}. {remedy}")
        file.open("rb").close()
    return file


def check_folder(path: PathLike) -> Path:
    """Refuse a folder that can be neither written in nor made, before long work for it."""
    remedy = "Choose a folder that you may write to."
    with explaining("write in", path, remedy) as folder:
        nearest = next(
            ancestor for ancestor in (folder, *folder.absolute().parents) if ancestor.exists()
        )
        if not nearest.is_dir():
            raise InputError(f"Cannot write in {str(nearest)!r}, which is a file. {remedy}")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write in {str(nearest)!r}: permission denied. {remedy}")
    return folder


def write_atomically(path: PathLike, content: bytes) -> None:
    remedy = "Close it if it is open, or choose a file in a folder that exists and has room."
    with explaining("write", path, remedy) as file:
        draft = _draft_in(file.parent)
        try:
            _write_draft(draft, content, file)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)


def write_together(folder: Path, contents: Mapping[str, bytes], remove: Iterable[str] = ()) -> None:
    """Write files by name and remove others, or else leave the folder as it was.

    The folder itself is not swapped, since it may hold other files or be a working directory.
    The first file of `contents` is the first to appear, and its old version is the last to go.
    """
    names = dict.fromkeys([*contents, *remove])
    earlier = [folder / name for name in names if os.path.lexists(folder / name)]
    for file in earlier:
        if file.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(file))
    drafts = _draft_in(folder)
    new, old = drafts / "new", drafts / "old"
    # All old files leave before a new one arrives, so not even a killed process mixes them.
    moves = [(file, old / file.name) for file in reversed(earlier)]
    moves += [(new / name, folder / name) for name in contents]
    try:
        new.mkdir(parents=True)
        old.mkdir()
        for name, content in contents.items():
            _write_draft(new / name, content, folder / name)
        with _ctrl_c_postponed():
            _move_all_or_none(moves)
            shutil.rmtree(drafts, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)
        # These stay if they hold an old file that could not be put back.
        for emptied in (old, drafts):
            with contextlib.suppress(OSError):
                emptied.rmdir()


def _draft_in(folder: Path) -> Path:
    """A free name. It is not hidden, since what a killed process leaves may hold a study's rows."""
    return folder / f"zoib-jax-{uuid.uuid4().hex}.part"


def _write_draft(draft: Path, content: bytes, target: Path) -> None:
    with draft.open("xb") as stream:
        if target.is_file():
            shutil.copymode(target, draft)  # a file kept private stays private
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _move_all_or_none(moves: Iterable[tuple[Path, Path]]) -> None:
    """Windows refuses to move a file that another program holds open."""
    moved = []
    try:
        for source, target in moves:
            source.replace(target)
            moved.append((source, target))
    except BaseException:
        for source, target in reversed(moved):
            target.replace(source)
        raise


@contextlib.contextmanager
def _ctrl_c_postponed() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield
        return
    pressed = threading.Event()
    handler = signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed.is_set():
            signal.raise_signal(signal.SIGINT)
