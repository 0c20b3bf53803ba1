"""What the benchmarks share: timers, fresh processes, and one way to print a result."""

import json
import os
import platform
import subprocess
import sys
import time
import timeit
from pathlib import Path


def best_seconds(*works, rounds=7):
    """Time each call as its best of several rounds, taking turns so that noise hits all alike."""
    timers = [timeit.Timer(work) for work in works]
    for work in works:
        work()
    calls = [timer.autorange()[0] for timer in timers]
    seconds = [
        [timer.timeit(number) / number for timer, number in zip(timers, calls, strict=True)]
        for _ in range(rounds)
    ]
    return [min(each) for each in zip(*seconds, strict=True)]


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def run_parts(functions, *usual):
    """Call the script's functions that the command line names, or else the usual ones."""
    for part in [functions[name] for name in sys.argv[1:]] or usual:
        part()


def in_new_process(script, *arguments, **environment):
    """Run a script, and return its wall seconds, peak megabytes, and last line read as JSON."""
    began = time.perf_counter()
    command = [sys.executable, str(script), *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise RuntimeError(f"{command} failed:\n{output}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    last = output.strip().rpartition("\n")[2]
    return seconds, megabytes, json.loads(last) if last.startswith(("{", "[")) else None


def real_data(name):
    """Return the path of one of the real data sets that data/README.md lists."""
    path = Path(os.environ.get("CLAIMZOO_TEST_DATA", ""), name)
    if not path.is_file():
        sys.exit(f"This benchmark needs {name} in the folder CLAIMZOO_TEST_DATA.")
    return path


def heading(title):
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print(f"\n{title} ({machine})", flush=True)


def show_ratio(what, ours, theirs, target=None):
    """Print two times, their ratio, and whether that reaches any target."""
    line = f"  {what}: {duration(ours)} against {duration(theirs)}, ratio {theirs / ours:.2f}"
    if target is not None:
        line += f" (target {target}: {'met' if theirs / ours >= target else 'MISSED'})"
    print(line, flush=True)


def duration(seconds):
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
