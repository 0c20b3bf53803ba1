"""The fit command: every candidate of a spec, kept as each one finishes."""

import contextlib
import hashlib
import json
import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from claimzoo import __version__
from claimzoo.catalogue import load
from claimzoo.cli.console import BAD_INPUT, MISTAKES, say
from claimzoo.cli.results import read_rows, show_comparison
from claimzoo.cli.spec import Candidate, read_spec
from claimzoo.errors import FitFileError
from claimzoo.evaluation.comparison import compare
from claimzoo.files import write_atomically
from claimzoo.inference.fit import Fit
from claimzoo.numerics.jit import announce_compiling
from claimzoo.tables import columns


def fit_spec(
    spec_path: Path,
    data: Path,
    out: Path,
    holdout: Path | None,
    as_json: bool,
    reading: dict[str, Any],
) -> int:
    """Fit, save and report, and return the exit code."""
    spec = read_spec(spec_path)
    reading, paths = spec.reading | reading, _fit_paths(list(spec.candidates), out)
    needed = [name for each in spec.candidates.values() for name in each.model.columns]
    table = read_rows(data, needed, reading)
    held_out = None if holdout is None else read_rows(holdout, needed, reading, like=table)
    out.mkdir(parents=True, exist_ok=True)
    fits, errors = dict[str, Fit](), dict[str, str]()
    with announce_compiling():
        for name, candidate in spec.candidates.items():
            try:
                fits[name] = _fit_or_reuse(name, candidate, table, spec.seed, paths[name])
            except (*MISTAKES, ArithmeticError, RuntimeError) as error:
                errors[name] = str(error) or type(error).__name__
                say(f"{name}: not fitted. {errors[name]}")
        if not fits:
            raise ValueError("No model could be fitted.")
        comparison = compare(fits, held_out)
        notes = [f"“{name}”: {error}" for name, error in errors.items()]
        sections = {"Models that could not be fitted": notes} if errors else {}
        report = comparison.to_html(out / "report.html", title=spec.title, sections=sections)
    extras = {"fits": {name: str(paths[name]) for name in fits}, "errors": errors}
    code = show_comparison(comparison, report, as_json, extras)
    return BAD_INPUT if errors else code


def _fit_paths(names: list[str], out: Path) -> dict[str, Path]:
    stems = {name: re.sub(r"[^\w-]+", "-", name).strip("-").lower() or "model" for name in names}
    if len(set(stems.values())) < len(names):
        raise ValueError(
            f"The models {names} would share a file name. Make their names differ more."
        )
    return {name: out / f"{stem}.nc" for name, stem in stems.items()}


def _fit_or_reuse(
    name: str, candidate: Candidate, table: pd.DataFrame, seed: int, path: Path
) -> Fit:
    used = columns.select(table, candidate.model.columns)
    inputs = json.dumps([candidate.stated, seed, __version__], sort_keys=True, default=str).encode()
    inputs += pd.util.hash_pandas_object(used).to_numpy().tobytes()

    # The seal covers the fit's own bytes, so a kill between the two writes cannot mislead.
    def seal() -> bytes:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        digest.update(inputs)
        return digest.hexdigest().encode()

    seal_path = path.with_name(f".{path.stem}.seal")
    with contextlib.suppress(OSError, FitFileError):
        if seal_path.read_bytes() == seal():
            fit = load(path)
            say(f"{name}: kept from an earlier run. {fit.diagnostics}")
            return fit
    say(f"{name}: fitting {candidate.model.title} by {candidate.method}.")
    progress = sys.stderr.isatty()
    fit = candidate.model.fit(
        used, candidate.method, seed=seed, progress=progress, **candidate.options
    )
    fit.save(path)
    write_atomically(seal_path, seal())
    say(f"{name}: {fit.diagnostics}")
    return fit
