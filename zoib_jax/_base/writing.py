"""Writing files so that an interruption leaves either the old one or the new one."""

import os
import uuid
from pathlib import Path

from zoib_jax._base.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    target = Path(path).expanduser()
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)  # a file kept private stays private
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(target)!r}: {error.strerror}. Choose a file in a folder that "
            "exists and has room."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()
