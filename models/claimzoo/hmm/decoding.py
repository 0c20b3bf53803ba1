"""The half of an HMM fit that looks back: states, distributions and residuals of its own rows."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import require_choice
from claimzoo.hmm import checks
from claimzoo.hmm.compiled.stationary import long_run_of_each
from claimzoo.hmm.estimates import Estimates
from claimzoo.hmm.prediction.distributions import ClaimDistribution
from claimzoo.hmm.prediction.pricing import Pricer
from claimzoo.hmm.prediction.timeline import Timeline, by_policy
from claimzoo.hmm.problem import HMMProblem
from claimzoo.hmm.rows import HistoryRows
from claimzoo.inference.checks.predictive import affordable_draws
from claimzoo.inference.fit import Fit
from claimzoo.inference.wald import Wald
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.responses.base import Observations
from claimzoo.tables import columns


class Decoding(Fit):
    """The methods of `HMMFit` that concern the training rows."""

    _problem: HMMProblem

    def state_probabilities(self, filtered: bool = False) -> pd.DataFrame:
        """Return the probability of each state in each training row.

        Parameters
        ----------
        filtered : bool, default False
            Use only the claims up to and including the row's period, not the whole history.

        Returns
        -------
        DataFrame
            A row per data row and a column per state.
        """
        kind = "filtered" if filtered else "smoothed"
        shares = self._timeline.mean_probabilities(self._estimates, kind)
        return self._by_state(shares, self._problem.table.index)

    def decode(self, method: str = "viterbi") -> pd.Series:
        """Return the likeliest state of each training row.

        Parameters
        ----------
        method : {"viterbi", "local"}, default "viterbi"
            The likeliest whole path, or each row's likeliest state on its own. For a posterior,
            each draw has its own path, and a row gets the state that most of them give it.

        Returns
        -------
        Series
        """
        require_choice("method", method, ("viterbi", "local"))
        if method == "local":
            likeliest = self.state_probabilities().to_numpy().argmax(axis=1)
        else:
            likeliest = self._timeline.decode(self._estimates)
        return pd.Series(likeliest, self._problem.table.index, name="state")

    def sample_states(self, *, draws: int | None = None, seed: int | None = None) -> xr.DataArray:
        """Return whole paths of states, drawn given all the claims.

        Parameters
        ----------
        draws : int, optional
            By default one path per posterior draw, or 1,000 for a point fit.
        seed : int, optional

        Returns
        -------
        DataArray
            Over ``(chain, draw, row)``.
        """
        draw_of = self._simulation_draws(draws, self._problem.table)
        paths = self._timeline.sample_states(self._estimates, draw_of, self._rng(seed))
        return self._by_row(paths, self._problem.table.index, "state")

    def transition_probabilities(self, at: pd.DataFrame | None = None) -> xr.DataArray:
        """Return the probability of each move, over ``(chain, draw, state, to)``.

        Parameters
        ----------
        at : DataFrame, optional
            Covariates of ``transitions=``, each row of which gets its own matrix along a further
            dimension ``row``. By default they are the averages of the training rows.

        Returns
        -------
        DataArray
        """
        rows = pd.DataFrame(index=[0]) if at is None else columns.as_frame(at)
        transitions, slopes = self._problem.transitions, self._estimates.slopes
        covariates = np.zeros((len(rows), 0 if slopes is None else slopes.shape[-1]))
        if transitions and at is not None:
            covariates = transitions.design(rows)
        matrices = self._estimates.chains(covariates)[..., :-1, :]
        coords = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
        states = np.arange(self._problem.model.states)
        coords |= {"row": rows.index.to_flat_index(), "state": states, "to": states}
        shape = [len(labels) for labels in coords.values()]
        found = xr.DataArray(matrices.reshape(shape), coords, tuple(coords), "transition")
        return found.isel(row=0, drop=True) if at is None else found

    def stationary_distribution(self, at: pd.DataFrame | None = None) -> xr.DataArray:
        """Return the long-run share of time in each state, over ``(chain, draw, state)``.

        With ``transitions=``, it is that of covariates which stay `at` these values for ever; see
        `transition_probabilities`.
        """
        matrices = self.transition_probabilities(at)
        shares = long_run_of_each(matrices.to_numpy())
        return matrices.isel(to=0, drop=True).copy(data=shares).rename("stationary")

    def sojourn_times(self, at: pd.DataFrame | None = None) -> xr.DataArray:
        """Return the expected length of a stay in each state, over ``(chain, draw, state)``.

        `at` is as in `stationary_distribution`.
        """
        moves = self.transition_probabilities(at) * (1 - np.eye(self._problem.model.states))
        with np.errstate(divide="ignore"):
            return (1 / moves.sum("to")).rename("periods")

    def marginal_distribution(self, row: Hashable | None = None) -> ClaimDistribution:
        """Return the distribution of a period's claims when no other period's are known.

        Parameters
        ----------
        row : label, optional
            A training row. Without it, the states have their stationary probabilities, and the
            period has average covariates and one unit of exposure.

        Returns
        -------
        ClaimDistribution
        """
        if row is None:
            one, zero = np.ones(1), np.zeros(1)
            typical = {
                role: Observations(each.design.average_row[None], one * np.nan, zero, one)
                for role, each in self._problem.emissions.items()
            }
            period = HistoryRows(zero, zero, one, typical)
            shares = self.stationary_distribution()
            return ClaimDistribution(self._problem.model, self._estimates, period, shares)
        return self._distribution_of(row, use_other_rows=False)

    def conditional_distribution(self, row: Hashable) -> ClaimDistribution:
        """Return the distribution of a training row's claims, given all the other rows.

        Parameters
        ----------
        row : label
            From the training table's index.

        Returns
        -------
        ClaimDistribution
        """
        return self._distribution_of(row, use_other_rows=True)

    def pseudo_residuals(self, *, counts: str = "random", seed: int | None = None) -> pd.DataFrame:
        """Return ordinary pseudo-residuals, which are standard normal if the model is right.

        Each is the normal score of a value within its distribution given all other rows,
        averaged over at most 500 draws.

        Parameters
        ----------
        counts : {"random", "mid"}, default "random"
            A count's score is an interval. A random point of it is exactly normal; the middle
            is not, unless counts are large.
        seed : int, optional

        Returns
        -------
        DataFrame
            A row per data row and a column per response; NaN where nothing is observed.
        """
        require_choice("counts", counts, ("random", "mid"))
        index = self._problem.table.index
        within = self._rng(seed).uniform(size=len(index))
        within = within if counts == "random" else np.full(len(index), 0.5)
        some = self._estimates[np.unique(self._spaced_draws(affordable_draws(len(index))))]
        scores = checks.pseudo_residuals(self._problem.reader, self._timeline, some, within)
        return pd.DataFrame(scores, index=index)

    def normality_test(self, *, counts: str = "random", seed: int | None = None) -> pd.DataFrame:
        """Test `pseudo_residuals`: Shapiro-Wilk, or Jarque-Bera beyond 5,000 rows.

        Returns
        -------
        DataFrame
            A row per response, with the test's statistic and ``p``, and the residuals' mean and sd.
        """
        return checks.normality_tests(self.pseudo_residuals(counts=counts, seed=seed))

    @override
    def _pointwise(self) -> Iterator[tuple[Array, Array]]:
        rows = self._problem.rows
        for piece in by_policy(rows, self._draws):
            timeline = Timeline.of_observed(rows.take(piece), self._problem.model.responses)
            # One very long series is run again for each part, rather than held whole.
            for part in chunks(len(piece), self._draws, budget=30_000_000):
                passes = timeline.passes(self._estimates)
                scores = [each.leave_one_out_score[:, part].copy() for each in passes]
                yield piece[part], np.concatenate(scores)

    @cached_property
    @override
    def _wald(self) -> Wald | None:
        is_weighted = self.record.options.get("sequence_weights") != "independent"
        if self.method != "em" or not self.converged or is_weighted:
            return None
        problem = self._problem.without_priors()
        problem.model = replace(problem.model, recursion="compiled")
        return Wald.at(problem, self.posterior, self.loglik)

    @cached_property
    def _estimates(self) -> Estimates:
        return self._problem.draws(self.posterior)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of_observed(self._problem.reader.rows, self._problem.model.responses)

    @property
    def _pricer(self) -> Pricer:
        return Pricer(self._problem, self._estimates, self.is_bayesian)

    def _by_state(self, values: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, pd.RangeIndex(values.shape[1], name="state"))

    def _per_draw(self, values: Array, name: str) -> xr.DataArray:
        coords = {dim: self.posterior[dim] for dim in ("chain", "draw", "state")}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(values.reshape(shape), coords, tuple(coords), name)

    def _distribution_of(self, label: Hashable, use_other_rows: bool) -> ClaimDistribution:
        reader, model = self._problem.reader, self._problem.model
        index = reader.table.index
        found = np.arange(len(index))[index.get_loc(label)] if label in index else []
        if np.size(found) != 1:
            raise ValueError(
                f"row={label!r} must be the index label of one training row, such as {index[0]!r}; "
                f"it matches {np.size(found)}."
            )
        at = int(np.ravel(found)[0])
        own = np.flatnonzero(reader.rows.policy == reader.rows.policy[at])
        known = model.responses if use_other_rows else {}
        timeline = Timeline.of_observed(reader.rows.take(own), known)
        shares = [each.given_others[..., own == at] for each in timeline.passes(self._estimates)]
        period = reader.read_for_prediction(reader.table.iloc[[at]], tuple(model.responses))
        weights = self._per_draw(np.concatenate(shares), "probability")
        return ClaimDistribution(model, self._estimates, period, weights)
