"""How soon work beyond the limits is refused, in 4 GB: ``python benchmarks/refusals.py``.

Each case runs in a new process, whose address space is capped. Its time includes the imports.
"""

import gzip
import io
import json
import resource
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from timing import heading, in_new_process

CAP, SECONDS = 4 * 10**9, 10
X = [f"x{at}" for at in range(20)]
FORMULAS = {
    "five factors of 20 levels, crossed": "f0:f1:f2:f3:f4",
    "a product of 20 columns": "*".join(X),
    "a sum of 10 columns, to the power 10": f"({'+'.join(X[:10])})**10",
    "a sum of 600 terms in I()": f"I({'+'.join(X * 30)})",
}


def write_files(folder):
    import openpyxl

    import claimzoo as cz

    model = cz.HMM(cz.Poisson("claim_count"), time="month")
    model.fit(cz.datasets.istanbul(), "em").save(folder / "a horizon of 10 million")

    def packed(name, piece, times):
        (folder / name).write_bytes(gzip.compress(b"a,b\n") + gzip.compress(piece) * times)

    packed("a gzip of 251 million rows", b"1,2\n" * 10**6, 251)
    packed("a gzip of 5 GB", (b"1," + b"x" * 997 + b"\n") * 10**4, 500)
    openpyxl.Workbook().save(empty := io.BytesIO())
    path, part = folder / "a workbook of 10 million rows", "xl/worksheets/sheet1.xml"
    with zipfile.ZipFile(empty) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in set(old.namelist()) - {part}:
            new.writestr(name, old.read(name))
        with new.open(part, "w") as sheet:
            sheet.write(b"<worksheet><sheetData>")
            sheet.writelines([b"<row><c><v>1</v></c></row>" * 10**5] * 100)
            sheet.write(b"</sheetData></worksheet>")


def attempt(case):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    import numpy as np
    import pandas as pd

    import claimzoo as cz

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2_000, 20)), columns=X).assign(
        n=rng.poisson(1, 2_000),
        **{f"f{at}": rng.integers(20, size=2_000).astype(str) for at in range(5)},
    )
    model = cz.HMM(cz.Poisson("claim_count"), time="month")
    try:
        if case in FORMULAS:
            cz.Credibility(cz.Poisson(f"n ~ {FORMULAS[case]}")).fit(table, "backfit")
        elif "horizon" in case:
            cz.load(case).forecast(10**7)
        elif "draws" in case:
            model.fit(cz.datasets.istanbul(), draws=10**9)
        else:
            cz.read_table(case)
    except ValueError as error:
        print(json.dumps({"cause": str(error), "processor": time.process_time()}))


def main():
    heading(f"Refusals under a cap of {CAP / 1e9:g} GB")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        cases = *sorted(Path(folder).iterdir()), *FORMULAS, "a billion draws"
        for case in cases:
            seconds, megabytes, found = in_new_process(__file__, case)
            assert found, f"{case} was not refused"
            verdict = "met" if seconds < SECONDS else "MISSED"
            print(
                f"  {Path(case).name}: {seconds:.1f} s, processor {found['processor']:.1f} s, "
                f"{megabytes:.0f} MB (target {SECONDS} s: {verdict})\n    {found['cause']}",
                flush=True,
            )


if __name__ == "__main__":
    attempt(sys.argv[1]) if sys.argv[1:] else main()
