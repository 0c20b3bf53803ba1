"""The likelihood with covariates, in PyTensor.

Claim i is scale[i] times a loss Y of the average row, unless it is at a point mass:

    log scale[i]     = offset[i] + design[i] @ (slopes and effects), less its average
    log weight[k, i] = log weight[k] + weight_design[i] @ weight_coef[k] + a constant
    f(x)             = sum_k weight[k, i] f_k(x / scale[i]) / scale[i]

Each component is its family's up to 0.9 of any threshold u. From there to u its reciprocal hazard
runs in a straight line to `tail_scale`, and beyond u it rises by `tail_shape` for each unit of Y,
which is the generalised Pareto.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from scipy import sparse

from claimzoo.mixture.distribution.families import BRIDGE_START, LONGEST_SCALE
from claimzoo.mixture.rows import ClaimSample
from claimzoo.priors import Parameter


def log_likelihood(sample: ClaimSample, amount: Any, values: Any) -> Any:
    """Return each claim's log likelihood."""
    layout, claims, loss = sample.layout, sample.claims, ScaledLoss(sample, values.ravel())
    at_mass = ~claims.is_censored & np.isin(claims.amount, layout.masses)
    logs = pt.zeros(len(at_mass))
    if (rows := np.flatnonzero(~claims.is_censored & ~at_mass)).size:
        logs = logs[rows].set(loss.log_pdf(amount[rows], rows))
    if (rows := np.flatnonzero(at_mass)).size:
        part = layout.components + np.searchsorted(layout.masses, claims.amount[rows])
        logs = logs[rows].set(loss.log_weight[rows, part])
    if (rows := np.flatnonzero(claims.is_censored)).size:
        logs = logs[rows].set(loss.log_survival_to(claims.limit[rows], rows))
    if (rows := np.flatnonzero(claims.threshold > -np.inf)).size:
        logs = logs[rows].inc(-loss.log_survival_to(claims.threshold[rows], rows))
    return logs


def add_effects(sample: ClaimSample, effects: list[Parameter], named: dict[str, Any]) -> None:
    """Add the random terms' effects to the current PyMC model, and to the `named` variables."""
    if (covariates := sample.layout.covariates) is None:
        return
    for term, each, power in zip(covariates.terms, effects, covariates.powers, strict=True):
        guide = np.full(len(term), 1 - power), np.eye(len(term))
        named[each.name] = term.to_pymc(each.name, named[f"{term.name}_sd"], each.dims, *guide)


def component_log_sf(family: str, x: Any, location: Any, dispersion: Any) -> Any:
    """Return log P(X > x) for lognormal, gamma or normal components."""
    if family == "gamma":
        return pt.log(pt.gammaincc(dispersion, x * dispersion / location))
    gap = pt.log(location / x) if family == "lognormal" else location - x
    return pm.logcdf(pm.Normal.dist(), gap / dispersion)


class ScaledLoss:
    """The distribution of each claim's ground-up loss, given the parameters in `Layout`'s order."""

    def __init__(self, sample: ClaimSample, values: Any) -> None:
        self.layout, self.response = layout, _ = sample.layout, sample.model.response
        covariates = layout.covariates
        assert covariates is not None
        self.location, self.dispersion = values[layout.locations], values[layout.widths]
        if layout.has_tail or layout.family == "pareto":
            self.tail_scale = values[layout.tail_shape_at - 1]
            self.tail_shape = values[layout.tail_shape_at]
        own, patterns, pattern = (
            values[layout.coefficients],
            covariates.patterns,
            sample.claims.pattern,
        )
        levels = own[covariates.levels]
        coef = pt.concatenate(
            [own[covariates.slopes], levels, [-levels @ covariates.level_averages]]
        )
        design = pytensor.sparse.as_sparse(sparse.csr_matrix(patterns.design))
        log_scale = patterns.offset + pytensor.sparse.structured_dot(design, coef[:, None])[:, 0]
        self.scale = pt.exp(log_scale)[pattern, None]
        logs = pt.log(values[: layout.parts])
        if layout.is_truncated:  # the sampled weights are then those among the reported claims
            logs = logs[: layout.components].inc(-self._own_log_sf(layout.lowest))
        logs = logs + pt.zeros((len(patterns.weight_design), 1))
        if width := patterns.weight_design.shape[1]:
            weight_coef = covariates.basis @ own[covariates.contrasts].reshape((-1, width))
            logs += patterns.weight_design @ weight_coef.T
        self.log_weight = pt.special.log_softmax(logs, axis=1)[patterns.weight_row[pattern]]

    def log_pdf(self, x: Any, rows: Any) -> Any:
        """Return log f(x) for some claims."""
        layout, y = self.layout, x[:, None] / self.scale[rows]
        if layout.family == "pareto":
            logs = (1 + self.tail_shape) * self._own_log_sf(y) - pt.log(self.tail_scale)
        elif layout.has_tail:
            start, (log_sf, reciprocal_hazard) = BRIDGE_START * layout.threshold, self._spliced(y)
            body = self._own_log_pdf(pt.minimum(y, start))
            logs = pt.where(y > start, log_sf - pt.log(reciprocal_hazard), body)
        else:
            logs = self._own_log_pdf(y)
        logs += self.log_weight[rows, : layout.components] - pt.log(self.scale[rows])
        return pt.logsumexp(logs, axis=1)

    def log_survival_to(self, x: Any, rows: Any) -> Any:
        """Return log P(X >= x) for some claims."""
        layout, y = self.layout, x[:, None] / self.scale[rows]
        logs = self._spliced(y)[0] if layout.has_tail else self._own_log_sf(y)
        masses = np.where(layout.masses >= x[:, None], 0.0, -1e300)
        return pt.logsumexp(self.log_weight[rows] + pt.concatenate([logs, masses], axis=1), axis=1)

    def _spliced(self, y: Any) -> tuple[Any, Any]:
        """Return each component's log survival, and from the bridge up its reciprocal hazard."""
        end = self.layout.threshold
        start, excess = BRIDGE_START * end, pt.maximum(y - end, 0)
        own = self._own_log_sf(start) - self._own_log_pdf(start)
        own = pt.exp(pt.minimum(own, np.log(LONGEST_SCALE * end)))
        share = (pt.clip(y, start, end) - start) / (end - start)
        here = (1 - share) * own + share * self.tail_scale
        crossing = (end - start) * pt.log(here / own) / (self.tail_scale - own)
        log_sf = self._own_log_sf(pt.minimum(y, start)) - crossing + self._pareto_log_sf(excess)
        return log_sf, here + self.tail_shape * excess

    def _own_log_pdf(self, y: Any) -> Any:
        predictor = pt.log(self.location) if self.response.is_positive else self.location
        return pm.logp(self.response.pymc_distribution(predictor, self.dispersion, 1.0), y)

    def _own_log_sf(self, y: Any) -> Any:
        if self.layout.family == "pareto":
            return self._pareto_log_sf(pt.maximum(y - self.layout.pareto_start, 0))
        return component_log_sf(self.layout.family, y, self.location, self.dispersion)

    def _pareto_log_sf(self, excess: Any) -> Any:
        return -pt.log1p(self.tail_shape * excess / self.tail_scale) / self.tail_shape
