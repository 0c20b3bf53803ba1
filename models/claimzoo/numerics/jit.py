"""Compile kernels once, keep them on disk, and say so while the user waits."""

import gc
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numba
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock

from claimzoo.display import say
from claimzoo.numerics.interrupts import interruptible
from claimzoo.numerics.linking import linked

_PACKAGE = Path(__file__).resolve().parents[1]
_OWN_IMPORT = re.compile(r"^from claimzoo\.([\w.]+) import", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def source_digest(path: str | Path) -> str:
    """Return a digest of a module and of every claimzoo module that it imports."""
    source = Path(path).read_text(encoding="utf-8")
    imported = (_PACKAGE / f"{name.replace('.', '/')}.py" for name in _OWN_IMPORT.findall(source))
    parts = [source, *(source_digest(module) for module in imported if module.exists())]
    return hashlib.sha256("".join(parts).encode()).hexdigest()


class _StampedByImports:
    """Expire a cached kernel when a module it calls into changes; Numba sees only its own file."""

    _py_file: str

    def get_source_stamp(self) -> str:
        return source_digest(self._py_file)

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Any:
        if not (function.__module__ or "").startswith("claimzoo."):
            return None
        return super().from_function(function, file)  # type: ignore[misc]


caching.CacheImpl._locator_classes[:0] = [
    type(locator.__name__, (_StampedByImports, locator), {})
    for locator in (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        caching.UserWideCacheLocator,
    )
]


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on first use, cache it on disk and let it release the GIL."""
    return _compiled(function, fastmath={"contract"})


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, but always merged into its caller, whose loop can then be vectorised."""
    return _compiled(function, fastmath={"contract"}, forceinline=True)


def summing[F: Callable[..., Any]](function: F) -> F:
    """Like `kernel`, but free to add in any order, so that its sums can be vectorised."""
    return _compiled(function, fastmath={"contract", "reassoc"})


@cache
def c_function(function: Callable[..., int], signature: Any) -> Any:
    """Compile a function for C to call, and cache it as `kernel` does."""
    with _one_compiler_at_a_time():
        return numba.cfunc(signature, cache=_cache_folder() is not None, error_model="numpy")(
            function
        )


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = numba.njit(cache=_cache_folder() is not None, **options, **_OPTIONS)(function)
    if hasattr(dispatcher, "compile"):  # It has not with NUMBA_DISABLE_JIT.
        dispatcher.compile = _one_compiler_at_a_time()(dispatcher.compile)
    return interruptible(dispatcher, linked(function, **options, **_OPTIONS))


@cache
def _cache_folder() -> Path | None:
    """Return where kernels are kept. With nowhere to write, each process compiles its own."""
    try:
        return Path(caching.FunctionCache(_cache_folder.__wrapped__).cache_path)
    except RuntimeError:
        return None


@contextmanager
def _one_compiler_at_a_time() -> Iterator[None]:
    """Extend Numba's compiler lock to every process that shares the disk cache.

    Numba updates a cache's index without a lock, so two cold processes can file different
    signatures under one name. Now the second waits, and loads what the first has compiled.
    """
    with global_compiler_lock, _file_lock(os.getpid()):
        # Compiling makes millions of objects that stay, and each collection would visit them all.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


@cache
def _file_lock(process: int) -> Any:
    """Return a lock for each process, so that a forked one does not inherit its parent's."""
    from filelock import FileLock

    folder = _cache_folder()
    return nullcontext() if folder is None else FileLock(folder / "compiling.lock")


class _CompileNotice(event.Listener):
    given: ClassVar[bool] = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("claimzoo.") and not _CompileNotice.given:
            _CompileNotice.given = True
            say("Compiling claimzoo's kernels; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def announce_compiling(enabled: bool = True) -> Iterator[None]:
    """Print one line, once per process, if a kernel has to be compiled inside the block."""
    if not enabled:
        yield
        return
    with event.install_listener("numba:compile", _CompileNotice()):
        yield
