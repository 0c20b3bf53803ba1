"""Rank ECDFs, less the uniform's."""

import math
from collections.abc import Mapping

import numpy as np

from claimzoo.evaluation.calibration.result import FALSE_ALARMS, Calibration
from claimzoo.plotting import INK, Picture, colour, panels, styled

_COLUMNS = 4
_LINES = 60  # in a panel: those of the least uniform quantities


def by_parameter(calibration: Calibration) -> Picture:
    """Draw a panel for each parameter, with a line for each of its elements."""
    labels = calibration.table.index
    names = labels.str.partition("[").get_level_values(0)
    return rank_ecdfs({name: (calibration, list(labels[names == name])) for name in names.unique()})


@styled
def rank_ecdfs(groups: Mapping[str, tuple[Calibration, list[str]]]) -> Picture:
    """Draw a panel for each title, of some of a calibration's quantities."""
    from arviz_stats.ecdf_utils import ecdf_pit

    rows = math.ceil(len(groups) / _COLUMNS)
    figure, axes = panels(rows, math.ceil(len(groups) / rows), height=1.9, sharey=True)
    bands, legend = {}, {}
    for panel, (title, (calibration, labels)) in zip(axes.flat, groups.items(), strict=False):
        table = calibration.table.loc[labels].nsmallest(_LINES, "p")
        if (size := table["ranked"].min()) not in bands:
            bands[size] = ecdf_pit(np.zeros(max(size, 2)), 1 - FALSE_ALARMS, 1000)
        share, _, lower, upper = bands[size]
        legend[f"{1 - FALSE_ALARMS:.0%} band for one quantity"] = panel.fill_between(
            share, lower - share, upper - share, color=INK, alpha=0.12, linewidth=0
        )
        for label, verdict in table["verdict"][::-1].items():
            ranks = np.sort(calibration.ranks[label].dropna())
            excess = np.searchsorted(ranks, share, side="right") / len(ranks) - share
            if verdict == "uniform":
                faint = max(0.35, len(table) ** -0.3)
                (legend[verdict],) = panel.plot(share, excess, color=colour(0), lw=0.7, alpha=faint)
            else:
                (legend["not uniform"],) = panel.plot(share, excess, color=colour(4), lw=1.4)
        panel.set(title=title, xticks=[0, 0.5, 1], xlabel="rank of the truth")
    for panel in axes.flat[len(groups) :]:
        panel.set_visible(False)
    for panel in axes[:, 0]:
        panel.set_ylabel("ECDF less uniform")
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend))
    return figure
