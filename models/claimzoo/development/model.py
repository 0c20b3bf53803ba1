"""The model of losses that develop."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, override

import pandas as pd
import xarray as xr

from claimzoo.development.baselines import chain_ladder
from claimzoo.development.baselines.chain_ladder import ChainLadderProblem
from claimzoo.development.fit import DevelopmentFit
from claimzoo.development.meyers import MeyersProblem
from claimzoo.development.problem import DevelopmentProblem, TriangleProblem
from claimzoo.development.rows import Layout, Triangles
from claimzoo.development.settings import DevelopmentSettings
from claimzoo.inference.model import Dependence
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.record import POSTERIOR_METHODS, Record
from claimzoo.numerics.arrays import Array
from claimzoo.priors import Prior
from claimzoo.tables import columns


@dataclass(frozen=True, repr=False, kw_only=True)
class Development(DevelopmentSettings[DevelopmentFit]):
    """Reserves from triangles of paid losses, reported losses or both.

    The table has a row for each origin and age, or is a chainladder ``Triangle``. By default
    payments follow the open claims, the loss ratio and the speed of settlement walk from origin to
    origin, calendar periods bring shocks, and the noise has heavy tails.

    Parameters
    ----------
    paid, reported : str, optional
        The columns of cumulative amounts; at least one. Reported is paid plus case reserves.
    origin : str, default "origin"
        The column of accident or underwriting periods: whole numbers, dates, or labels.
    age : str, default "development"
        The column of evenly spaced ages, such as 1, 2, 3 or 12, 24, 36. They may be shorter than
        the origins, as quarters are than years.
    premium : str, optional
        The column of each origin's premium, or other exposure.
    segments : sequence of str, optional
        The columns that tell triangles apart. Each one's pattern is shrunk toward that of all.
    incremental : bool, default False
        Whether the columns hold each age's increment. Cells are then predicted as increments.
    preset : {"default", "csr", "cay"}, default "default"
        "csr" is Meyers' (2019) changing settlement rate model, of paid if it is given. "cay" is his
        correlated accident year model, of reported if it is given. Each takes one triangle.
    tail : float, default 1
        The factor from the last age to ultimate.
    tail_sd : float, default 0
        Its standard deviation. One lognormal factor applies to all origins and segments.
    typical_loss_ratio : float, optional
        Where the default's priors centre the ultimate over the premium. By default it is the
        table's Cape Cod ratio.
    noise_floor : float, optional
        The least scale of a cell's noise in the default model, as a share of a typical origin's
        ultimate. By default it follows the chain ladder's mean error in each segment.
    origins_per_year : float, optional
        For discounting, if the origins are neither dates nor years.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.

    Notes
    -----
    ``method="mack"`` and ``method="bootstrap"`` need the chainladder package. They take each
    segment and each kind of amount alone, and do not use the premium.

    sigma_interpolation : {"log-linear", "mack"}, default "log-linear"
        Mack: how the last age's variance is extrapolated.
    simulations : int, default 1000
        Bootstrap: the number of resampled triangles.

    Examples
    --------
    >>> import claimzoo as cz
    >>> cells = cz.datasets.simulated_squares(seed=1).query("year + lag <= 2025")
    >>> model = cz.Development(paid="paid", origin="year", age="lag", premium="premium")
    >>> model.fit(cells, seed=1, progress=False).reserves().index[-2:].tolist()
    [2024, 'total']
    """

    methods: ClassVar = {
        "nuts": NutsOptions,
        "mack": chain_ladder.MackOptions,
        "bootstrap": chain_ladder.BootstrapOptions,
    }

    @property
    @override
    def _dependence(self) -> Dependence:
        groups = [tuple(self.segments)] * bool(self.segments) + [(*self.segments, self.origin)]
        return Dependence(groups=groups, series=())

    @override
    def _periods(self, frame: pd.DataFrame) -> tuple[Array, pd.Index]:
        layout = Layout(self, frame)
        diagonal = layout.diagonal(*layout.locate(frame)[1:])
        return diagonal, layout.diagonal_labels(diagonal)

    @override
    def _actual(self, frame: pd.DataFrame) -> Array:
        return columns.numbers(columns.column(frame, self.amounts[self.scored]))

    @override
    def _with_priors(self, priors: Mapping[str, Prior], problem: Any) -> Self:
        if self.preset != "default":
            return replace(self, priors=priors)
        if self.premium is None:
            raise ValueError(
                "Without premium=, each simulated table would set its own scale. To calibrate, "
                "add a premium column; a constant will do."
            )
        volumes = problem.increments.volumes
        fixed = {"typical_loss_ratio": volumes.loss_ratio, "noise_floor": volumes.floor.mean()}
        return replace(self, priors=priors, **fixed)

    @override
    def _options(self, method: str, options: Mapping[str, Any]) -> Any:
        settings = super()._options(method, options)
        if method not in POSTERIOR_METHODS and self.preset != "default":
            raise ValueError(f"preset={self.preset!r} is for NUTS. Leave it out for {method!r}.")
        return settings

    @override
    def _bind(self, data: pd.DataFrame) -> TriangleProblem:
        triangles = Triangles(self, data)
        return (DevelopmentProblem if self.preset == "default" else MeyersProblem)(triangles)

    @override
    def _make_fit(
        self, problem: TriangleProblem, tree: xr.DataTree, record: Record
    ) -> DevelopmentFit:
        if record.method not in POSTERIOR_METHODS:
            problem = ChainLadderProblem(problem.triangles)
        return DevelopmentFit(problem, tree, record)

    @override
    def _estimate(
        self, problem: TriangleProblem, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        return chain_ladder.estimate(problem.triangles, method, options, seed)
