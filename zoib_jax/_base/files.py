"""Paths that users give, and writes that an interruption leaves either undone or complete."""

import contextlib
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from zoib_jax._base.errors import InputError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]

# Drafts are visible, since they may hold a study's rows. Earlier releases hid theirs.
_DRAFT = re.compile(r"(zoib-jax-|\.)[0-9a-f]{32}\.part")
_DRAFT_FOLDER = re.compile(r"\.draft-\w{8}")
_ABANDONED_SECONDS = 3600


@contextlib.contextmanager
def explaining(action: str, path: PathLike, remedy: str) -> Iterator[Path]:
    """The path, with whatever the system refuses to do with it raised as an `InputError`."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Cannot {action} {path!r}, which is no path. {remedy}")
    try:
        yield Path(os.path.expanduser(path))
    except OSError as error:
        reason = error.strerror or error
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
        nearest = next(own for own in (folder, *folder.absolute().parents) if own.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot write in {str(nearest)!r}, which is a file. {remedy}")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write in {str(nearest)!r}: permission denied. {remedy}")
    return folder


def write_atomically(path: PathLike, content: bytes) -> None:
    with explaining("write", path, "Choose a file in a folder that exists and has room.") as file:
        write_together(file.parent, {file.name: content})


def write_together(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write files by name. None appears before all are on the disk."""
    _remove_abandoned_drafts(folder)
    with contextlib.ExitStack() as stack:
        drafts = {
            folder / name: stack.enter_context(_draft(folder, content))
            for name, content in contents.items()
        }
        for target, draft in drafts.items():
            if target.is_file():
                draft.chmod(target.stat().st_mode)  # a file kept private stays private
            draft.replace(target)


@contextlib.contextmanager
def _draft(folder: Path, content: bytes) -> Iterator[Path]:
    """A file with this content, locked for as long as its writer lives."""
    draft = folder / f"zoib-jax-{uuid.uuid4().hex}.part"
    try:
        with draft.open("xb") as stream:
            _lock(stream.fileno(), wait=True)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                stream.close()
            yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _lock(descriptor: int, *, wait: bool) -> bool:
    """Whether the lock was granted. Some file systems have none."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True


def _remove_abandoned_drafts(folder: Path) -> None:
    """A process that is killed cannot remove its own."""
    with contextlib.suppress(OSError):  # a folder may be writable, and yet not listed
        for name in os.listdir(folder):
            with contextlib.suppress(OSError):  # another process may be tidying too
                _remove_if_abandoned(folder, name)


def _remove_if_abandoned(folder: Path, name: str) -> None:
    if _DRAFT_FOLDER.fullmatch(name) and (folder / name / "fit.zoib").exists():
        shutil.rmtree(folder / name)
    elif _DRAFT.fullmatch(name):
        with (folder / name).open("r+b") as stream:
            status = os.fstat(stream.fileno())
            # An empty draft may be about to be locked.
            unowned = status.st_size and _lock(stream.fileno(), wait=False)
        if unowned or time.time() - status.st_mtime > _ABANDONED_SECONDS:
            (folder / name).unlink()
