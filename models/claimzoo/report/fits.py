"""One fit's parts of the page: its headline, results, checks, priors and sampler."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from markupsafe import Markup

from claimzoo.errors import DataError, DataWarning
from claimzoo.inference.fit import Fit
from claimzoo.report.blocks import blocks, picture, table

# Pictures look the same with a few hundred draws, and a large table's take far less time.
_PICTURE_DRAWS = 400
_FEW_ROWS = 500
_MOST_SENSITIVE, _FEW_ESTIMATES = 12, 25
_BOUNDS = {"lower": "5%", "upper": "95%"}
_SUMMARY_COLUMNS = _BOUNDS | {"r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}
_OF_SAMPLER = ("trace", "rank", "energy")

type Sections = dict[str, list[Markup]]


@dataclass
class Described:
    """A fit as the page shows it.

    Attributes
    ----------
    cautions : list of str
        What could make its figures wrong.
    """

    name: str
    fit: Fit
    headline: Markup | None = None
    cautions: list[str] = field(default_factory=list)
    results: Sections = field(default_factory=dict)
    checks: list[Markup] = field(default_factory=list)
    priors: Markup | None = None
    sensitivity: Markup | None = None
    sampler: list[Markup] = field(default_factory=list)


def describe(
    name: str, fit: Fit, holdout: pd.DataFrame | None, is_lead: bool, is_whole: bool
) -> Described:
    """Return a fit's parts. Unless `is_whole`, only the estimates and what shows a failure."""
    found = Described(name, fit, cautions=[*fit.diagnostics.problems, *fit.diagnostics.misfits])
    light = fit if fit._size <= _FEW_ROWS else fit.thin(_PICTURE_DRAWS)
    # The reader of the page needs these warnings more than its writer does.
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            found.headline = _headline(fit._headline()) if is_lead else None
            own = fit._report_sections(holdout) if is_whole or fit.method == "stack" else {}
        except DataError as error:  # as when a forecast lacks a covariate; the rest still stands
            found.headline, own = _headline(Fit._headline(fit)), {"Not available": [str(error)]}
    for each in caught or ():
        if issubclass(each.category, DataWarning):
            found.cautions.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    found.results = {heading: blocks(items, heading) for heading, items in own.items()}
    if fit.method != "stack":
        _add_own_draws(found, light, is_whole)
    found.cautions = list(dict.fromkeys([*found.cautions, *_of_method(fit)]))
    return found


def _add_own_draws(found: Described, light: Fit, is_whole: bool) -> None:
    fit = found.fit

    def drawn(kinds: Any, source: Fit = light) -> list[Markup]:
        return [picture(source.plot(kind), f"{found.name}: {kind}") for kind in kinds]

    kinds = fit._report_pictures()
    if is_whole:
        if own := drawn(kind for kind in kinds if kind not in ("check", *_OF_SAMPLER)):
            found.results["The model in pictures"] = own
        found.results |= {caption: [table(own)] for caption, own in light._report_tables().items()}
    estimates = _estimates(fit)
    is_long = is_whole and len(estimates) > _FEW_ESTIMATES
    found.results["Estimates"] = blocks(
        [{"Show them all": estimates} if is_long else estimates], ""
    )
    if is_whole and not fit._is_collapsed:
        check = fit.predictive_check()
        found.checks = [table(check.table), picture(check.plot(), f"{found.name}: check")]
        if odd := [" of ".join(at[::-1]) for at in check.table.query("verdict == 'misfit'").index]:
            found.cautions.append(f"Tables simulated from it miss the real one's {', '.join(odd)}.")
    if fit.is_bayesian:
        found.priors = table(fit.priors)
    if fit.is_bayesian and is_whole:
        sensitive = fit.prior_sensitivity().nlargest(_MOST_SENSITIVE, "prior")
        found.sensitivity = table(sensitive)
        if resting := list(sensitive.index[sensitive["reading"] == "rests on the prior"][:3]):
            found.cautions.append(
                f"The data say little about {', '.join(resting)}, so the priors matter there."
            )
    if not fit.diagnostics.ok:
        found.sampler = drawn((kind for kind in _OF_SAMPLER if kind in kinds), fit)
    elif is_whole and fit.method == "nuts":
        found.sampler = drawn(["trace"], fit)


def _estimates(fit: Fit) -> pd.DataFrame:
    summary = fit.summary()
    if "r_hat" in summary:
        summary["r_hat"] = summary["r_hat"].map("{:.3f}".format)
    return summary.rename(
        columns=_SUMMARY_COLUMNS | ({} if fit.is_bayesian else {"mean": "estimate"})
    )


def _headline(figures: pd.DataFrame) -> Markup:
    figures = figures[["mean", "lower", "upper"]].dropna(axis=1, how="all")
    figures = figures.map(lambda value: float(f"{value:.4g}"))  # Further digits are only noise.
    return table(
        figures.rename(columns={"mean": "estimate", **_BOUNDS}).rename_axis(
            index=None, columns=None
        )
    )


def _of_method(fit: Fit) -> list[str]:
    if fit.is_approximate:
        return ["Its draws are an approximation. Fit by NUTS before you sign its figures."]
    if not fit.is_bayesian:
        return ["It is a point fit, so its ranges may leave out the uncertainty of its parameters."]
    return []
