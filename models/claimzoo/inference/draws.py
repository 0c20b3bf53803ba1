"""What a fit holds: a problem, draws of its parameters, and the record of how they were made."""

import math
from collections.abc import Sized
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from claimzoo.errors import require_whole
from claimzoo.inference.diagnostics import Diagnostics, convergence_table
from claimzoo.inference.problem import Problem
from claimzoo.inference.record import POSTERIOR_METHODS, Record
from claimzoo.inference.wald import Wald
from claimzoo.numerics.arrays import Array
from claimzoo.tables.limits import require_room_for_draws

_POINT_FIT_SIMULATIONS = 1_000


class Draws:
    """The part of `Fit` that is the same for every model. A point estimate is one draw."""

    def __init__(self, problem: Problem, tree: xr.DataTree, record: Record) -> None:
        self._problem, self._tree, self._record = problem, tree, record

    @property
    def method(self) -> str:
        """The method that fitted it, such as "nuts" or "em"."""
        return self._record.method

    @property
    def is_bayesian(self) -> bool:
        """Whether this is a posterior and not a point estimate."""
        return self.method in POSTERIOR_METHODS

    @property
    def is_approximate(self) -> bool:
        """Whether its draws come from an approximation, and not from the posterior itself."""
        return self.method == "laplace"

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit. Simulations use it when given none."""
        return self._record.seed

    @property
    def record(self) -> Record:
        """The options, library versions and running time of the fit."""
        return self._record

    @property
    def diagnostics(self) -> Diagnostics:
        """The verdict: ``.ok``, and ``.messages`` on what is wrong and what to do about it."""
        return self._record.diagnostics

    @property
    def converged(self) -> bool:
        """Whether EM met its tolerance before the cap, or the chains passed their diagnostics."""
        return self._record.converged

    @property
    def priors(self) -> pd.DataFrame:
        """The priors that were used, as in `Model.describe`. Empty for a point fit."""
        return pd.DataFrame.from_dict(self._record.priors, orient="index").rename_axis("parameter")

    @property
    def observed(self) -> pd.DataFrame:
        """The values that were fitted, for the rows that have any."""
        return self._problem.observed.copy()

    @property
    def posterior(self) -> xr.Dataset:
        """The parameters over ``(chain, draw)``."""
        return self._tree["posterior"].to_dataset()

    @property
    def loglik(self) -> float:
        """A point fit's log likelihood, on the scale of the user's columns."""
        if self._record.loglik is None:
            raise AttributeError(
                f"A fit by method={self.method!r} has no single log likelihood, AIC or BIC. "
                "Use claimzoo.compare, or a maximum-likelihood method such as 'em'."
            )
        return self._record.loglik

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self._record.parameters or self._problem.free_parameters

    @property
    def aic(self) -> float:
        """Akaike's criterion of a point fit; lower is better."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian criterion of a point fit, counting observed rows; lower is better."""
        return self.n_parameters * math.log(self._size) - 2 * self.loglik

    @property
    def trace(self) -> Array:
        """EM's objective at its start and after each iteration; other methods' step sizes."""
        return np.array(self._record.trace)

    @property
    def _summarised(self) -> xr.Dataset:
        """The part of the posterior that `summary` lists."""
        return self.posterior

    @property
    def _size(self) -> int:
        """The number of observed rows."""
        return len(self._problem.observed)

    @property
    def _totals(self) -> pd.DataFrame:
        """Each observed column's sum, and then its sum of squares. Counts keep a whole type."""
        known = {name: np.asarray(each.dropna()) for name, each in self._problem.observed.items()}
        both = {name: [each.sum(), each @ each] for name, each in known.items()}
        return pd.DataFrame(both)

    @property
    def _draws(self) -> int:
        sizes = self._tree["posterior"].sizes
        return sizes["chain"] * sizes["draw"]

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_table(self._summarised)

    @cached_property
    def _wald(self) -> Wald | None:
        """The normal approximation of a maximum-likelihood fit, if it has one."""
        if self.method != "em" or not self.converged:
            return None
        return Wald.at(self._problem.without_priors(), self.posterior, self.loglik)

    def _at(self, posterior: xr.Dataset) -> Self:
        """Return the fit at other values of its parameters, which it takes as exact."""
        tree = xr.DataTree.from_dict({"posterior": posterior})
        fit = type(self)(self._problem, tree, self._record)
        fit._wald = None
        return fit

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table of figures, with a word in its corner if they are approximate."""
        return table.rename_axis(columns="approximate") if self.is_approximate else table

    def _rng(self, seed: int | None) -> np.random.Generator:
        return np.random.default_rng(self.seed if seed is None else seed)

    def _spaced_draws(self, simulations: int, rows: int = 1) -> Array:
        """Return which draw each simulation uses, evenly over the chains."""
        require_whole("draws", simulations)
        require_room_for_draws(simulations, rows, "rows")
        return np.arange(simulations) * self._draws // simulations

    def _simulation_draws(self, simulations: int | None, new: Sized = ()) -> Array:
        """Return `_spaced_draws`, by default for one simulation per posterior draw."""
        default = self._draws if self.is_bayesian else _POINT_FIT_SIMULATIONS
        rows = len(new) if isinstance(new, Sized) else 1
        return self._spaced_draws(default if simulations is None else simulations, rows)

    def _by_row(self, values: Array, index: pd.Index, name: str) -> xr.DataArray:
        """Label ``(draws, rows)`` values as ``(chain, draw, row)``."""
        chains = self._tree["posterior"].sizes["chain"]
        chains = chains if len(values) % chains == 0 else 1
        by_chain = values.reshape(chains, -1, len(index))
        coords = {"chain": range(chains), "draw": range(by_chain.shape[1])}
        rows = index.to_flat_index().rename("row")
        return xr.DataArray(by_chain, coords | {"row": rows}, ("chain", "draw", "row"), name)
