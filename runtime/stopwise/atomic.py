"""Writing a file so that readers see the old content or the new, and never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from stopwise.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse an output path that cannot work, before any time is spent on its content."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is not a regular file. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist. Create it, or write somewhere else.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: its folder is not writable. Write somewhere else.")


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path`, durably, if the block ends without an exception."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Make the creation, renaming or removal of a folder's files durable."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
