"""Read a TOML spec as models. docs/command-line.md describes it."""

import inspect
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import claimzoo
from claimzoo.catalogue import MODELS
from claimzoo.cli.console import say
from claimzoo.cli.rows import Rows
from claimzoo.errors import DataWarning, require_choice, require_whole, suggest, warn
from claimzoo.inference.model import Model
from claimzoo.priors.prior import Prior, preliz_families
from claimzoo.responses import Response
from claimzoo.tables.reading import read_table
from claimzoo.tables.reading.delimited import decode

_FAMILIES = ("Poisson", "NegativeBinomial", "Gamma", "LogNormal", "Normal", "StudentT", "Tweedie")
_READING = [*inspect.signature(read_table).parameters][2:]  # after path and columns


class Candidate(NamedTuple):
    """One model of a spec, with how to fit it. `stated` is its table in the file."""

    model: Model[Any]
    method: str
    options: dict[str, Any]
    stated: dict[str, Any]


class Spec(NamedTuple):
    """A whole spec."""

    title: str
    seed: int
    reading: dict[str, Any]
    candidates: dict[str, Candidate]
    rows: Rows

    @property
    def columns(self) -> list[str]:
        """The columns that it names."""
        own = [name for each in self.candidates.values() for name in each.model.columns]
        return list(dict.fromkeys([*own, *self.rows.columns]))

    def chosen(self, table: pd.DataFrame, path: Path) -> pd.DataFrame:
        """Return the rows to fit, and say which of the file's are left out."""
        notes: list[str] = []
        table = self.rows.apply(table, notes)
        for note in notes:
            say(f"warning: {path.name}: {note}")
        return table


def read_spec(path: Path) -> Spec:
    """Return the spec, or raise with the place of the first mistake."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    doubts: list[str] = []
    try:
        stated = tomllib.loads("\n".join(decode(path.read_bytes(), None, doubts).splitlines()))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if doubts:
        warn(f"{path} is not UTF-8, and was read as cp1252. Save it as UTF-8.", DataWarning)
    return spec_from(stated, path)


def spec_from(stated: dict[str, Any], path: Path) -> Spec:
    """Return the spec that a file's tables state."""
    _require_keys(stated, ("title", "seed", "read", "rows", "models"), "The spec")
    rows = Rows(**_arguments(Rows, stated.get("rows", {}), "[rows]"))
    _require_keys(stated.get("read", {}), _READING, "[read]")
    require_whole("seed", stated.get("seed", 1), least=0)
    if not isinstance(stated.get("models"), dict) or not stated["models"]:
        raise ValueError(f"{path} has no [models.NAME] table. 'claimzoo init' writes a start.")
    candidates = {}
    for name, table in stated["models"].items():
        try:
            candidates[name] = _candidate(table)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}, model {name!r}: {error}") from error
    title = str(stated.get("title", "Model comparison"))
    return Spec(title, stated.get("seed", 1), stated.get("read", {}), candidates, rows)


def _candidate(table: Any) -> Candidate:
    if not isinstance(table, dict):
        raise TypeError("A model is a table of its own, under a heading such as [models.first].")
    settings = dict(table)
    kind, method = settings.pop("kind", None), settings.pop("method", "nuts")
    options = settings.pop("options", {})
    model = _model(_named("kind", kind, MODELS), settings)
    if not isinstance(options, dict):
        raise TypeError("options is a table, such as { draws = 2000 }.")
    model._options(method, options)
    return Candidate(model, method, options, table)


def _model(kind: str, table: Any) -> Model[Any]:
    settings = _arguments(getattr(claimzoo, kind), table, kind)
    for name, value in settings.items():
        if name in ("response", "count", "amount"):
            settings[name] = _response(name, value)
        elif name in ("frequency_model", "severity_model"):
            settings[name] = _model("Credibility", value)
        elif name == "priors" and isinstance(value, dict):
            settings[name] = {key: _prior(key, each) for key, each in value.items()}
    return getattr(claimzoo, kind)(**settings)


def _response(name: str, table: Any) -> Response:
    if not isinstance(table, dict):
        raise TypeError(f'{name} is a table, such as {{ family = "Gamma", formula = "cost" }}.')
    settings = dict(table)
    family = getattr(claimzoo, _named("family", settings.pop("family", None), _FAMILIES))
    return family(**_arguments(family, settings, name))


def _prior(name: str, table: Any) -> Any:
    if isinstance(table, list):
        return [_prior(name, row) for row in table]
    if not isinstance(table, dict):
        raise TypeError(f'The prior for {name} is a table, such as {{ family = "Gamma", ... }}.')
    family = (settings := dict(table)).pop("family", None)
    if (plain := Prior.plainly_stated(family, settings)) is not None:
        return plain
    known = preliz_families()
    return known[_named("family", family, known)](**settings)


def _named(key: str, value: object, valid: Collection[str]) -> str:
    """Return the valid name that a value spells, in any letter case."""
    spelt = {name.lower(): name for name in valid}.get(str(value).lower().replace("_", ""), value)
    require_choice(key, spelt, valid)
    return str(spelt)


def _arguments(kind: Any, table: Any, place: str) -> dict[str, Any]:
    _require_keys(table, [each.name for each in fields(kind)], place)
    for each in fields(kind):
        if each.default is MISSING and each.default_factory is MISSING and each.name not in table:
            raise ValueError(f"{place} needs {each.name} = ...")
        if isinstance(each.default, bool) and isinstance(table.get(each.name), str):
            raise TypeError(f"{each.name} is true or false, without quotation marks.")
    return dict(table)


def _require_keys(table: Any, valid: Collection[str], place: str) -> None:
    if not isinstance(table, Mapping):
        raise TypeError(f"{place} must be a table of settings.")
    for key in table:
        if key not in valid:
            raise ValueError(f"{place} has no setting {key!r}. {suggest(key, valid, 30)}")
