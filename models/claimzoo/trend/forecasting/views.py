"""Tables of a fit's paths: the smoothed levels, their changes and the coming rows."""

import numpy as np
import pandas as pd

from claimzoo.inference.intervals import summarise
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.tables.limits import require_room_for_horizon
from claimzoo.trend.baselines.standard_errors import Errors
from claimzoo.trend.forecasting.paths import Paths
from claimzoo.trend.forecasting.predictions import expected
from claimzoo.trend.rows import TrendReader, TrendRows


def future_rows(reader: TrendReader, horizon: int, in_force: bool) -> pd.DataFrame:
    """Return each history's last inputs in the periods after the fit."""
    model, seen, rows = reader.model, reader.table[reader.used], reader.rows
    history = reader.cells(seen).codes[0]
    order = np.lexsort((rows.period, history, rows.across, rows.series))
    last = order[np.diff(history[order], append=-1) != 0]
    if in_force:
        last = last[rows.period[last] == reader.periods - 1]
    require_room_for_horizon(horizon, len(last))
    future = seen.iloc[last.repeat(horizon)].reset_index(drop=True)
    coming = reader.labels(reader.periods + horizon)[reader.periods :]
    future[model.time] = coming[np.tile(np.arange(horizon), len(last))]
    index = [*model.keys, model.time]
    inputs = [name for name in model.inputs if name not in index]
    planned = reader.cells(reader.table).get_indexer(reader.cells(future))
    for name in inputs if (planned >= 0).any() else ():
        stated = reader.table[name].iloc[planned].set_axis(future.index)
        future[name] = stated.where((planned >= 0) & stated.notna(), future[name])
    return future[[*index, *inputs]].set_index(index)


def smoothed(
    paths: Paths,
    horizon: int,
    interval: float,
    series: Array | None = None,
    errors: Errors | None = None,
) -> pd.DataFrame:
    """Return the level of these series, or of all, on the whole grid of periods."""
    reader, model = paths.reader, paths.problem.model
    series = np.arange(len(reader.tiers[-1])) if series is None else series
    labels = reader.labels(reader.periods + horizon)
    place, across, period = np.indices((len(series), len(reader.axis), len(labels))).reshape(3, -1)
    design = np.zeros((len(period), reader.rows.design.shape[1]))
    design[:, 0] = 1.0
    if model.drift:
        design[:, -1] = reader.centred(period)
    segments, zeros = _ancestors(reader, series[place]), np.zeros(len(period))
    rows = TrendRows(segments, period, across, design, zeros, zeros + 1, zeros)
    table = expected(paths, rows, interval, errors, of_level=True)
    keys = reader.tiers[-1].members.iloc[series[place]].reset_index(drop=True)
    if model.second_axis is not None:
        keys[model.second_axis] = reader.axis[across]
    keys[model.time] = labels[period]
    return table.set_axis(keys.set_index(list(keys)).index)


def changes(paths: Paths, total: bool, interval: float) -> pd.DataFrame:
    """Return every segment's lasting change in every period."""
    reader, tables = paths.reader, []
    labels = reader.labels(reader.periods)[1:]
    for depth, tier in enumerate(reader.tiers):
        for some in chunks(len(tier), reader.periods * paths.draws):
            moves = _moves(paths, depth, np.arange(len(tier))[some], total)
            if moves is None:
                break
            moves = moves.reshape(-1, paths.draws).T
            index = pd.MultiIndex.from_product(
                [[tier.name], tier.labels[some], labels], names=["tier", "segment", labels.name]
            )
            table = summarise(np.expm1(moves) if paths.noise.is_logged else moves, index, interval)
            sure = (np.sign(moves) == np.sign(table["mean"].to_numpy())).mean(axis=0)
            tables.append(table.assign(probability=sure))
    if not tables:
        return pd.DataFrame(columns=["mean"], dtype=float)
    table = pd.concat(tables)
    table = table.iloc[np.lexsort((-table["mean"].abs(), -table["probability"]))]
    if paths.method == "nuts":
        return table
    return table.loc[table["mean"].abs() > 1e-10 * paths.problem.scales.unit, ["mean"]]


def _moves(paths: Paths, depth: int, segments: Array, total: bool) -> Array | None:
    """Return changes over ``(segment, period, draw)``, or None if the tier has no walk."""
    reader, moves = paths.reader, []
    ancestors = _ancestors(reader, segments, depth)
    for each in paths.components:
        is_counted = each.tier == depth or (total and each.tier < depth)
        if is_counted and each.kind in ("step", "slope_step", "surface_step"):
            own, place = np.unique(ancestors[:, each.tier], return_inverse=True)
            move = np.diff(paths.path(each, own, reader.periods).mean(axis=2), axis=1)[place]
            if each.is_loaded:
                move *= _mean_loadings(paths, depth)[segments, None]
            moves.append(move)
    if total and paths.model.drift:
        shape = len(segments), reader.periods - 1, paths.draws
        moves.append(np.broadcast_to(paths.value("drift"), shape))
    return np.sum(moves, axis=0) if moves else None


def _mean_loadings(paths: Paths, depth: int) -> Array:
    above = _ancestors(paths.reader, np.arange(len(paths.reader.tiers[-1])))[:, depth]
    return pd.DataFrame(paths.value("loading")).groupby(above).mean().to_numpy()


def _ancestors(reader: TrendReader, segments: Array, depth: int | None = None) -> Array:
    """Return a column per tier down to these segments' own."""
    lineage = [segments]
    for tier in reader.tiers[depth:0:-1]:
        lineage.insert(0, tier.parent[lineage[0]])
    return np.column_stack(lineage)
