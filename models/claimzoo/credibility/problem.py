"""A credibility model bound to its training table."""

from typing import Any, override

import numpy as np
import xarray as xr

from claimzoo.credibility.compiled.posterior import CredibilityPosterior
from claimzoo.credibility.mixed_model import MixedModel
from claimzoo.credibility.rating.rater import Rater
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.numerics.arrays import Array


class CredibilityProblem(MixedModel):
    """The mixed model, with its two log posteriors and its simulations."""

    @override
    def compile(self) -> CompiledPosterior | None:
        # The coordinates assume that a prior's support is that of the default.
        pairs = zip(self.parameters, self.default_parameters(), strict=True)
        if any(stated.prior.support != default.prior.support for stated, default in pairs):
            return None
        return CredibilityPosterior(self)

    @override
    def build(self) -> Any:
        from claimzoo.credibility.pymc_model import build

        return build({"": self})

    @override
    def replicate(self, posterior: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
        rater = Rater(self, posterior)
        return {self.response.column: rater.simulate(self.rows, np.arange(rater.draws), rng)}

    @override
    def joint_log_likelihood(self, posterior: xr.Dataset) -> Array:
        rater = Rater(self, posterior)
        draws = zip(np.hstack([rater.fixed, *rater.effects]), rater.dispersion[:, 0], strict=True)
        return np.array([self.portfolio.log_likelihood(*each)[0] for each in draws])
