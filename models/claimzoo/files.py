"""Write files so that a failure never damages an earlier one."""

import os
import secrets
from pathlib import Path


def require_folder(path: str | os.PathLike[str]) -> Path:
    """Return the path of a file to write, so that a wrong one is refused before the work."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} is missing.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file.")
    return target


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview) -> Path:
    """Write beside the target, and move the file into place only when it is whole."""
    target = require_folder(path)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return target
