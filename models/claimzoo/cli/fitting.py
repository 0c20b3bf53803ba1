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
from claimzoo.cli.console import BAD_INPUT, MISTAKES, ReadOptions, say
from claimzoo.cli.results import show_comparison
from claimzoo.cli.rows import read_rows
from claimzoo.cli.scheduler import connected
from claimzoo.cli.spec import Candidate, Spec, read_spec
from claimzoo.errors import DataError, DataWarning, FitFileError, warn
from claimzoo.evaluation.comparison import compare
from claimzoo.files import naming_failure, require_writable, write_atomically
from claimzoo.inference.fit import Fit
from claimzoo.numerics.jit import announce_compiling
from claimzoo.parallel import Outcome, run_tasks
from claimzoo.tables import columns


def fit_spec(
    spec_path: Path,
    data: Path,
    out: Path,
    holdout: Path | None,
    validate: bool,
    as_json: bool,
    reading: ReadOptions,
    scheduler: str | None,
) -> int:
    """Fit, save and report, and return the exit code."""
    spec = read_spec(spec_path)
    reading, paths = spec.reading | reading, _fit_paths(list(spec.candidates), out)
    with announce_compiling():
        with connected(scheduler) as client:
            rows = read_rows(data, spec.columns, reading)
            table, held_out = spec.chosen(rows, data), None
            if holdout is not None:
                if "range" in reading:
                    say(f"warning: {holdout.name} is also read only in {reading['range']}.")
                held_out = spec.chosen(read_rows(holdout, spec.columns, reading, rows), holdout)
            if out.is_file():
                raise NotADirectoryError(f"--out names a folder, and {out} is a file.")
            with naming_failure(out):
                out.mkdir(parents=True, exist_ok=True)
            require_writable(out / "report.html")
            fits, errors = _fit_all(spec, table, paths, client)
        if not fits:
            raise ValueError("No model could be fitted.")
        comparison = compare(fits, held_out, validate=validate)
        notes = [f"“{name}”: {error}" for name, error in errors.items()]
        sections = {"Models that could not be fitted": notes} if errors else {}
        report = comparison.to_html(out / "report.html", title=spec.title, sections=sections)
    saved = {name: str(paths[name]) for name in fits}
    code = show_comparison(comparison, report, as_json, fits=saved, errors=errors)
    return BAD_INPUT if errors else code


def _fit_paths(names: list[str], out: Path) -> dict[str, Path]:
    stems = {name: re.sub(r"[^\w-]+", "-", name).strip("-").lower() or "model" for name in names}
    if len(set(stems.values())) < len(names):
        raise ValueError(f"The models {names} would share a file name. Make the names differ more.")
    return {name: out / f"{stem}.nc" for name, stem in stems.items()}


def _fit_all(
    spec: Spec, table: pd.DataFrame, paths: dict[str, Path], client: Any
) -> tuple[dict[str, Fit], dict[str, str]]:
    """Return the fits, kept or new, and why the other models have none, in the spec's order."""
    fits, errors, files = dict[str, Fit](), dict[str, str](), dict[str, _SealedFile]()

    def fail(name: str, error: BaseException) -> None:
        errors[name] = str(error) or type(error).__name__
        say(f"{name}: not fitted. {errors[name]}")

    def keep(name: str, outcome: Outcome) -> None:
        for each in outcome.warnings:
            if issubclass(each.category, DataWarning):
                warn(each.message, each.category)
        if outcome.error is not None:
            return fail(name, outcome.error)
        try:
            files[name].write(outcome.value)
        except MISTAKES as error:
            return fail(name, error)
        fits[name] = outcome.value
        say(f"{name}: {outcome.value.diagnostics}")

    jobs, is_here = {}, client is None
    for name, candidate in spec.candidates.items():
        try:
            files[name] = _SealedFile(paths[name], candidate, table, spec.seed)
        except DataError as error:
            fail(name, error)
            continue
        if (fit := files[name].read()) is not None:
            fits[name] = fit
            say(f"{name}: kept from an earlier run. {fit.diagnostics}")
        else:
            jobs[name] = name, candidate, spec.seed, is_here
    if jobs and not is_here:
        say(f"Fitting on the cluster: {', '.join(jobs)}.")
    run_tasks(_fit, jobs, shared=(table,), executor=client, on_finish=keep, withhold=(DataWarning,))
    errors = {name: errors[name] for name in paths if name in errors}
    return {name: fits[name] for name in paths if name in fits}, errors


def _fit(table: pd.DataFrame, name: str, candidate: Candidate, seed: int, is_here: bool) -> Fit:
    model, method, progress = candidate.model, candidate.method, is_here and sys.stderr.isatty()
    if is_here:
        say(f"{name}: fitting {model.title} by {method}.")
    return model.fit(table, method, seed=seed, progress=progress, **candidate.options)


class _SealedFile:
    """A saved fit, and beside it a digest of all that it was made from."""

    def __init__(self, path: Path, candidate: Candidate, table: pd.DataFrame, seed: int) -> None:
        self._path, self._seal_path = path, path.with_name(f".{path.stem}.seal")
        settings = json.dumps([candidate.stated, seed, __version__], sort_keys=True, default=str)
        rows = pd.util.hash_pandas_object(columns.select(table, candidate.model.columns))
        self._inputs = hashlib.sha256(settings.encode() + rows.to_numpy().tobytes()).digest()

    def read(self) -> Fit | None:
        """Return the fit of an earlier run, if nothing has changed since."""
        with contextlib.suppress(OSError, FitFileError):
            if self._seal_path.read_bytes() == self._seal():
                return load(self._path)
        return None

    def write(self, fit: Fit) -> None:
        fit.save(self._path)
        write_atomically(self._seal_path, self._seal())

    def _seal(self) -> bytes:
        # The seal covers the fit's own bytes, so a kill between the two writes cannot mislead.
        with self._path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        digest.update(self._inputs)
        return digest.hexdigest().encode()
