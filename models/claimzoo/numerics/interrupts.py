"""Let Ctrl-C pass through a compiled kernel as itself."""

from typing import Any

from numba.core.registry import CPUDispatcher


class _Interruptible(CPUDispatcher):
    """Numba runs Python code to return an array, and reports Ctrl-C there as a SystemError."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return super().__call__(*arguments, **named)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__ or cause.__context__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise


def interruptible[F](compiled: F) -> F:
    """Return a Numba function that raises KeyboardInterrupt, which no `except Exception` hides."""
    if isinstance(compiled, CPUDispatcher):  # It is not with NUMBA_DISABLE_JIT.
        compiled.__class__ = _Interruptible
    return compiled
