"""Maximum likelihood for a mixture with covariates.

At known coefficients, dividing each claim by its scale leaves a plain mixture, whose hills EM finds
cheaply from many starts. The coefficients have no closed-form step. So each distinct hill is then
climbed in all the parameters at once, by damped Newton steps that are kept only if they gain.
"""

from typing import override

import numpy as np
from scipy import optimize

from claimzoo.inference.em import Run
from claimzoo.mixture.baselines.em import TAIL_SHAPES, MixtureSteps, Point
from claimzoo.mixture.regression.covariates import USUAL_SD
from claimzoo.mixture.rows import ClaimSample
from claimzoo.numerics.arrays import Array

_HILLS, _FEW_STARTS = 4, 6
_OTHER_SLOPES = (0.0, -0.5, -2.0)
# Beyond this many parameters, a curvature costs more than a quasi-Newton method's whole climb.
_MOST_FOR_NEWTON = 60


def steps_for(
    sample: ClaimSample, floor: float | None = None, is_simulated: bool = False
) -> MixtureSteps:
    """Return the steps that suit a sample."""
    kind = MixtureSteps if sample.layout.covariates is None else RegressionSteps
    return kind(sample, floor, is_simulated)


class RegressionSteps(MixtureSteps):
    """Steps with covariates. A random term keeps its standard deviation, and acts as a penalty."""

    dampings = np.r_[MixtureSteps.dampings, 4.0 ** np.arange(1, 7)]

    def __init__(
        self, sample: ClaimSample, floor: float | None = None, is_simulated: bool = False
    ) -> None:
        super().__init__(sample, floor, is_simulated)
        covariates = sample.layout.covariates
        assert covariates is not None
        layout, self.covariates, self.plain_steps = self.layout, covariates, 0
        self.places = np.arange(layout.coefficients.start, layout.coefficients.stop)
        self.hold_sds(np.full(len(covariates.terms), np.log(USUAL_SD)))
        # A level that never has some part's claims would send its weight to zero for ever.
        self.box[:, self.places[covariates.contrasts]] = [[-20.0], [20.0]]
        if layout.family == "pareto":
            self.stats = self.stats._replace(lowest=np.array([-np.inf]))
            self.box[:, layout.locations] = [[-15.0], [15.0]]
            self.box[:, layout.tail_shape_at] = np.log(TAIL_SHAPES)

    def hold_sds(self, logs: Array) -> None:
        """Fix the random terms' standard deviations, as theta holds them."""
        covariates = self.covariates
        self.box[:, self.places[covariates.sds]] = logs
        self.penalty = np.zeros(self.box.shape[1])
        precision = np.exp(-2 * (1 - covariates.powers) * logs)
        self.penalty[self.places[covariates.levels]] = precision[covariates.term_of_level]

    @override
    def scores(self, thetas: Array) -> tuple[Array, Array]:
        logliks, gradients = super().scores(thetas)
        return logliks - 0.5 * thetas**2 @ self.penalty, gradients - thetas * self.penalty

    @override
    def expect(self, point: Point) -> tuple[float, Point]:
        return float(self.scores(point.theta[None])[0][0]), point

    @override
    def held(self, theta: Array) -> dict[int, int]:
        return {} if self.layout.family == "pareto" else super().held(theta)

    @override
    def starts(self, number: int | None, rng: np.random.Generator) -> list[Point]:
        """Return EM's best distinct optima for the deflated claims."""
        if self.layout.family == "pareto":
            return [self._joined(self._pareto_start(), self.sample.first_guess)]
        # Truncation flattens the first guess, so the claims are deflated again by a real fit.
        first = Run(self, self._hills(self.sample.first_guess, number, rng)[0])
        first.advance(12, 1e-6)
        fitted = self.layout.to_values(first.point.theta)[self.layout.coefficients]
        fitted[self.covariates.contrasts] = 0.0
        starts = [first.point, *self._hills(fitted, number, rng)]
        # Components far apart can give the regression the wrong sign, and the likelihood a second
        # peak there. So the search also begins from no slopes, and from opposite ones.
        has_rivals = self.layout.components > 1 and self.covariates.slopes.stop and number != 1
        for multiple in _OTHER_SLOPES if has_rivals else ():
            other = self.sample.first_guess.copy()
            other[self.covariates.slopes] = multiple * fitted[self.covariates.slopes]
            starts += self._hills(other, min(number or _FEW_STARTS, _FEW_STARTS), rng)[:2]
        return starts

    def _hills(self, values: Array, number: int | None, rng: np.random.Generator) -> list[Point]:
        deflated = self.sample.deflated(values)
        if not deflated.statistics.body.bounds[
            1
        ]:  # These slopes would leave no claim below the tail.
            return []
        steps = MixtureSteps(deflated, self.floor, not self.shuns_floor)
        runs = [Run(steps, start) for start in steps.starts(number, rng)]
        for run in runs:
            run.advance(30, 1e-6)
        runs.sort(key=lambda run: (run.collapsed, -run.objective))
        kept = runs[:1]
        for run in runs:
            if np.isfinite(run.objective) and abs(run.objective - kept[-1].objective) > 0.1:
                kept.append(run)
        return [self._joined(run.point.theta, values) for run in kept[:_HILLS]]

    def _pareto_start(self) -> Array:
        shares = np.r_[self.count.sum(), self.stats.mass_count] + 0.01
        return np.log([*shares, 1 - min(self.layout.pareto_start / self.layout.unit, 0.9), 0.5])

    def _joined(self, plain: Array, values: Array) -> Point:
        own = self.covariates.to_innovations(values) * self.covariates.transform[2]
        theta = np.insert(plain, self.layout.widths.stop, own)  # the box sets any sds
        return self.from_vector(theta, Point(theta))

    @override
    def _nudge(self) -> float:
        # A bridge leaves a kink wherever a claim meets one of its ends. A long step spans many.
        return 0.03 if self.layout.has_tail else super()._nudge()

    @override
    def _standard_errors(self, theta: Array) -> Array:
        unit, covariates = super()._standard_errors(theta), self.covariates
        unit[self.places] = self.rows**-0.5
        unit[self.places[covariates.slopes]] *= min(self.layout.robust_sd, 1.0)
        levels, term = self.places[covariates.levels], covariates.term_of_level
        claims = self.rows / np.bincount(term)[term]
        unit[levels] = (
            claims * USUAL_SD ** (2 * covariates.powers[term]) + self.penalty[levels]
        ) ** -0.5
        return unit

    @override
    def _newton(self, theta: Array) -> Array:
        if len(theta) <= _MOST_FOR_NEWTON:
            return super()._newton(theta)
        unit = self._standard_errors(theta)

        def descent(move: Array) -> tuple[float, Array]:
            (value,), (slope,) = self.scores((theta + unit * move)[None])
            is_finite = np.isfinite(value) and np.isfinite(slope).all()
            return (-value, -slope * unit) if is_finite else (1e100, np.zeros(len(move)))

        limits = {
            "bounds": ((self.box - theta) / unit).T,
            "options": {"maxiter": 50, "ftol": 1e-13},
        }
        found = optimize.minimize(descent, 0 * theta, jac=True, method="L-BFGS-B", **limits)
        trials = np.array([theta, self.from_vector(theta + unit * found.x, Point(theta)).theta])
        return trials[np.nan_to_num(self.scores(trials)[0], nan=-np.inf).argmax()]
