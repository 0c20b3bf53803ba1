"""Find a source file on this machine, or download it, and check that it is the pinned one."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

_TIMEOUT_SECONDS = 30


class Source(NamedTuple):
    """A public file at a fixed commit."""

    name: str
    folder_url: str
    sha256: str


def cache_folder() -> Path:
    """Return the folder in which downloads are kept."""
    return Path(_pooch().os_cache("claimzoo"))


def _pooch() -> Any:
    with warnings.catch_warnings():
        # In a notebook without widgets, its import warns about a progress bar that is not used.
        warnings.filterwarnings("ignore", "IProgress not found")
        import pooch
    return pooch


def fetch(source: Source) -> Path:
    """Return the file from the folder CLAIMZOO_DATA, else from the cache, else by download."""
    pooch = _pooch()
    folder = os.environ.get("CLAIMZOO_DATA")
    if folder and (local := Path(folder).expanduser() / source.name).is_file():
        if pooch.file_hash(str(local)) != source.sha256:
            raise OSError(
                f"{local} is not the published file: its SHA-256 should be {source.sha256}. "
                "Replace it with a fresh copy, or remove it so that one is downloaded."
            )
        return local
    url, cache = source.folder_url + source.name, cache_folder()
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        return Path(pooch.retrieve(url, source.sha256, source.name, cache, downloader=downloader))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise OSError(
            f"Could not download {source.name} ({cause}). If this machine is offline, fetch {url} "
            "elsewhere, and name its folder in the environment variable CLAIMZOO_DATA"
            + (f", which is now {folder!r} and lacks the file." if folder else ".")
        ) from error
