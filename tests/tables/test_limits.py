"""Work beyond a limit is refused, with its cause, before the memory is spent."""

import gzip
import io
import subprocess
import sys
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import claimzoo as cz
from messy import read, workbook

X = [f"x{at}" for at in range(20)]


@contextmanager
def refusal(cause):
    """Expect a ValueError, and that Python and NumPy hold less than 200 MB on the way to it."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            yield
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("claimzoo.tables.limits.available_memory", lambda: 300e6)


def packed(piece, times):
    return gzip.compress(b"a,b\n") + gzip.compress(piece) * times


def with_parts(rows=(b"<row><c><v>1</v></c></row>",), **others):
    parts = {f"xl/{name}.xml": pieces for name, pieces in others.items()}
    parts["xl/worksheets/sheet1.xml"] = [
        b"<worksheet><sheetData>",
        *rows,
        b"</sheetData></worksheet>",
    ]
    content = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook([]))) as old,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in {*old.namelist(), *parts}:
            with new.open(name, "w") as file:
                file.writelines(parts.get(name) or [old.read(name)])
    return content.getvalue()


FILES = {
    "more than 200,000,000 rows": lambda: packed(b"1,2\n" * 10**6, 251),
    "more than 4,294,967,296 bytes": lambda: packed((b"x" * 999 + b"\n") * 10**4, 600),
    "GB of memory": lambda: packed(b"1,2\r" * 10**6, 30),
    "6,001 columns": lambda: b"a," * 6_000 + b"\n1,2\n",
    "more than 1,048,576 rows": lambda: with_parts([b"<row/>" * 10**6] * 2),
    "Sheet 'Sheet' unpacks": lambda: with_parts([b"<row>" + b"<c/>" * 10**4 + b"</row>"] * 500),
    "texts and styles": lambda: with_parts(sharedStrings=[b"<si><t>a</t></si>" * 10**5] * 50),
    "bytes of text": lambda: with_parts(
        [b'<row r="%d"><c r="A%d" t="s"><v>0</v></c></row>' % (n, n) for n in range(1, 30_000)],
        sharedStrings=[b"<sst><si><t>" + b"a" * 30_000 + b"</t></si></sst>"],
    ),
}


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("cause", FILES)
def test_a_small_file_that_holds_too_much(tmp_path, cause):
    content = FILES[cause]()
    with refusal(cause):
        read(tmp_path, content)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_cap_on_the_process_is_noticed(tmp_path):
    (path := tmp_path / "rows.gz").write_bytes(packed(b"1,2\n" * 10**6, 150))
    command = 'ulimit -v 4000000; exec "$0" -m claimzoo check "$1"'
    done = subprocess.run(["sh", "-c", command, sys.executable, path], capture_output=True)
    assert done.returncode == 2
    assert b"GB of memory, and this process can have" in done.stderr


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("f0:f1:f2:f3:f4", "makes 3,200,000 columns"),
        ("poly(x0, 50):poly(x1, 50):poly(x2, 50)", "makes 125,001 columns"),
        ("*".join(X), "too many terms"),
        (f"({'+'.join(X[:10])})**10", "too many terms"),
        ("(x0 + x1)**100000000", "too many terms"),
        (f"I({'+'.join(X * 30)})", "chain of 100 operations"),
        (f"offset({'+'.join(X * 10)})", "chain of 100 operations"),
    ],
    ids=lambda each: each[:20],
)
def test_a_formula_that_expands_too_far(terms, cause):
    rng = np.random.default_rng(0)
    factors = {f"f{at}": rng.integers(20, size=500).astype(str) for at in range(5)}
    table = pd.DataFrame(rng.normal(size=(500, 20)), columns=X).assign(n=1, **factors)
    cz.Credibility(cz.Poisson("n ~ x0")).describe(table)  # so that no import is measured
    with refusal(cause):
        cz.Credibility(cz.Poisson(f"n ~ {terms}")).describe(table)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda fit, rows: fit.forecast(10**7), "horizon=10000000 is beyond the limit"),
        (lambda fit, rows: fit.future_rows(10**7), "horizon=10000000 is beyond the limit"),
        (lambda fit, rows: fit.forecast(100, draws=10**6), "1,000,000 draws of 100 periods"),
        (lambda fit, rows: fit.simulate(rows, draws=10**7), "10,000,000 draws of 36 rows"),
        (lambda fit, rows: fit.predictive_check(draws=10**7), "GB of memory"),
        (lambda fit, rows: fit.model.prior_predictive(rows, draws=10**7), "GB of memory"),
        (lambda fit, rows: fit.model.fit(rows, draws=10**9), "draws=1000000000 is beyond"),
        (lambda fit, rows: fit.model.fit(rows, draws=10**7), "GB of memory"),
        (lambda fit, rows: fit.model.fit(rows, tune=10**7), "with those for tuning"),
        (lambda fit, rows: cz.Trend(fit.model.count, time="month", seasons=10**8), "seasons=1"),
    ],
)
def test_too_many_periods_or_draws(istanbul_em, istanbul, work, cause):
    istanbul_em.forecast(1)
    with refusal(cause):
        work(istanbul_em, istanbul)
