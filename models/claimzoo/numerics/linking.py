"""Compile a kernel that another kernel calls as a part of its caller, and only once.

Numba optimises every function, makes machine code of it and gives it an entry from Python. Then it
does all that again for each caller, with the function's code inside. Most of a first fit's wait
went on those copies, which nothing runs. So a callee is here only simplified, which its
loops need in order to be vectorised later, and the outermost kernel is optimised as a whole.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler


class _NeverRun:
    """A code generator that does not look for a library's variables among the machine code."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkedLibrary(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _NeverRun(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _LinkingCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), "linked")
        return super().define_pipelines()


def linked(function: Callable[..., Any], **options: Any) -> Any:
    """Return a Numba function for kernels to call. Python must not call it."""
    return numba.njit(pipeline_class=_LinkingCompiler, no_cpython_wrapper=True, **options)(function)
