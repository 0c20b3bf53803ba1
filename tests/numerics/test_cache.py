import os
import subprocess
import sys

SUM = (
    "import numpy as np; from claimzoo.numerics.special import dot; "
    "print(dot(np.ones(3, '{0}'), np.ones(3, '{0}')), sum(dot.stats.cache_misses.values()))"
)


def start(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE, text=True)


def test_two_cold_programs_compile_a_kernel_once_between_them(tmp_path):
    both = [start(SUM.format("f8"), NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert sorted(each.communicate()[0] for each in both) == ["3.0 0\n", "3.0 1\n"]


def test_kernels_run_with_nowhere_to_keep_them():
    # Permissions do not bind an administrator, so every folder is made to refuse in this way.
    refuse = (
        "import os, numba\n"
        "def refuse(*args, **options): raise PermissionError\n"
        "os.makedirs = refuse\n"
        "import claimzoo.credibility.compiled.likelihood\n"
    )
    assert start(refuse + SUM.format("f8")).communicate()[0] == "3.0 1\n"
