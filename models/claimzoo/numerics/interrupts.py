"""Let Ctrl-C pass through a compiled kernel as itself."""

from typing import Any

from numba.core.registry import CPUDispatcher


class _Interruptible(CPUDispatcher):
    """Numba runs Python code to return an array, and reports Ctrl-C there as a SystemError."""

    callee: Any

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_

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


def interruptible[F](compiled: F, callee: Any) -> F:
    """Return a Numba function that raises KeyboardInterrupt, which no `except Exception` hides.

    Other kernels call `callee` in its place.
    """
    if isinstance(compiled, CPUDispatcher):  # It is not with NUMBA_DISABLE_JIT.
        compiled.__class__ = _Interruptible
        compiled.callee = callee
    return compiled
