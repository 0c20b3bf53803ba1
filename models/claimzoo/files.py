"""Write files so that a failure never damages an earlier one."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_REASONS = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "your share of the disk is full",
    errno.EROFS: "the folder is read-only",
    errno.EACCES: "the folder is read-only, or another program has the file open",
}


def require_folder(path: str | os.PathLike[str]) -> Path:
    """Return the path of a file to write, so that a wrong one is refused before the work."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} is missing.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file.")
    return target


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Do `require_folder`, and try a small file there, since only that shows a full disk."""
    with _written_beside(target := require_folder(path), bytes(2**16)):
        return target


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> Path:
    """Write beside the target, and move the file into place only when it is whole."""
    with _written_beside(target := require_folder(path), content) as partial:
        partial.replace(target)
    return target


@contextmanager
def naming_failure(target: Path) -> Iterator[None]:
    """Have an error of the system name the user's file and the cause, in plain words."""
    try:
        yield
    except OSError as error:
        reason = _REASONS.get(error.errno or 0, error.strerror or error)
        named = type(error)(f"Cannot write {target}: {reason}.")
        named.errno = error.errno
        raise named from error


@contextmanager
def _written_beside(target: Path, content: bytes | memoryview) -> Iterator[Path]:
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with naming_failure(target):
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            yield partial
    finally:
        if os.path.lexists(partial):
            partial.unlink()
