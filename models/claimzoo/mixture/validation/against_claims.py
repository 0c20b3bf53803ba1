"""The tests and tables that set a fit beside its claims."""

from typing import Any, override

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from claimzoo.errors import DataError, require_probability, require_whole
from claimzoo.inference.checks.predictive import affordable_draws
from claimzoo.mixture.ground_up import GroundUp
from claimzoo.mixture.risk_measures import layer_labels, read_layers
from claimzoo.mixture.validation import burning_cost, goodness
from claimzoo.mixture.validation.goodness import GoodnessOfFit
from claimzoo.tables import columns


class AgainstClaims(GroundUp):
    """The part of `MixtureFit` that says how well it fits."""

    @property
    def thresholds(self) -> pd.DataFrame:
        """The Pareto's fit and test above each amount that ``tail_above="auto"`` tried."""
        if "thresholds" not in self._tree:
            raise AttributeError("Only a fit with tail_above='auto' has tried thresholds.")
        return self._tree["thresholds"].to_dataset().to_dataframe()

    def burning_cost(
        self,
        attachment: ArrayLike | None = None,
        limit: ArrayLike = np.inf,
        *,
        new: pd.DataFrame | None = None,
        interval: float = 0.9,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Set the price of some layers beside what the claims themselves put in them.

        Parameters
        ----------
        attachment, limit : float or sequence of float, optional
            As in `layer`. By default, a tower of round layers over the largest claims.
        new : DataFrame, optional
            Other claims than the training ones, such as a later year's.
        interval : float, default 0.9
        seed : int, optional

        Returns
        -------
        DataFrame
            For each layer: the ``claims`` that reach it; its ``burning_cost`` and fitted ``price``
            per claim; ``lower`` and ``upper`` predictive bounds on the burning cost of as many
            claims with the same covariates and terms; and whether it is ``inside`` them. A fit by
            EM takes its parameters as known.
        """
        require_probability("interval", interval)
        claims, severity = self._problem.claims, self._severity
        if new is not None:
            claims, severity = self._read(columns.as_frame(new), seed=seed)
            if not len((claims := claims.take(~np.isnan(claims.amount))).amount):
                raise DataError(f"Column {self._problem.model.response.column!r} has no claims.")
        if attachment is None:
            if np.ndim(limit) or limit != np.inf:
                raise ValueError("A limit needs an attachment.")
            attachment, limit = burning_cost.round_layers(claims.amount)
        starts, widths = (each.ravel() for each in read_layers(attachment, limit))
        some = severity[self._spaced_draws(min(burning_cost.DRAWS, self._draws))]
        layers, rng = (starts, starts + widths), self._rng(seed)
        table = burning_cost.against_burning_cost(claims, some, layers, interval, rng)
        return table.set_axis(pd.Index(layer_labels(starts, widths), name="layer"))

    def ks_test(
        self, *, bootstrap: int = 199, alpha: float = 0.05, seed: int | None = None
    ) -> GoodnessOfFit:
        """Test the fit by the Kolmogorov-Smirnov distance.

        Parameters
        ----------
        bootstrap : int, default 199
            How many tables to simulate and refit, so that the p-value allows for the fitting.
            With 0, only the paper's test is done.
        alpha : float, default 0.05
        seed : int, optional

        Returns
        -------
        GoodnessOfFit
            With ``statistic``, the paper's ``p_value`` and ``critical_value``,
            ``bootstrap_p_value`` and ``rejected``.
        """
        return self._test("ks", bootstrap, alpha, seed)

    def ad_test(
        self, *, bootstrap: int = 199, alpha: float = 0.05, seed: int | None = None
    ) -> GoodnessOfFit:
        """Like `ks_test`, by the Anderson-Darling distance, which weighs the tails more."""
        return self._test("ad", bootstrap, alpha, seed)

    def descriptive_statistics(self) -> pd.Series:
        """Return the claims' number, moments and range, as Teodorescu (2009) lists them."""
        return goodness.describe(self._problem.observed.iloc[:, 0])

    def _test(self, test: str, bootstrap: int, alpha: float, seed: int | None) -> GoodnessOfFit:
        require_whole("bootstrap", bootstrap, least=0)
        require_probability("alpha", alpha)
        if 0 < bootstrap < 1 / alpha - 1 - 1e-9:
            raise ValueError(f"bootstrap={bootstrap} is too few ever to reject at alpha={alpha}.")
        sample, rng = self._problem.sample, self._rng(seed)
        (statistic, result), claims = goodness.TESTS[test], len(sample.claims.amount)
        pits = goodness.pit(sample.claims, self._some_draws(2 * affordable_draws(claims)), rng)
        known = result(statistic(pits), claims, alpha)
        if not bootstrap:
            return known
        values = self._values[self._spaced_draws(bootstrap)]
        floor = self.record.options.get("variance_floor")
        return known.with_bootstrap(goodness.bootstrap_statistics(sample, values, floor, test, rng))

    @override
    def _report_sections(self, holdout: pd.DataFrame | None) -> dict[str, list[Any]]:
        reading = (
            "Each layer's price per claim stands beside its burning cost, which is what the listed "
            "claims cost it. If the model is right, nine burning costs in ten lie inside the range."
        )
        return {"Layers": [reading, layers]} if len(layers := self.burning_cost()) else {}

    @override
    def _report_tables(self) -> dict[str, pd.DataFrame]:
        tests = [self.ks_test(bootstrap=0), self.ad_test(bootstrap=0)]
        rows = {each.test: (each.statistic, each.critical_value, each.p_value) for each in tests}
        headings = ["statistic", "5% critical value", "p-value"]
        tested = pd.DataFrame.from_dict(rows, "index", columns=headings)
        caption = "Tests of fit, flattered by taking the parameters as known"
        tables = {"The claims": self.descriptive_statistics().to_frame(), caption: tested}
        if "thresholds" in self._tree:
            tables["The thresholds that were tried for the tail"] = self.thresholds
        return tables
