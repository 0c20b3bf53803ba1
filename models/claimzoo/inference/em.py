"""The EM driver: many short runs, of which the best are finished.

No EM step lowers the likelihood, but it may lead only to a local maximum (Dempster, Laird and
Rubin, 1977). A few iterations mostly show which starts are promising (Biernacki, Celeux and
Govaert, 2003).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from claimzoo.errors import require_probability, require_whole
from claimzoo.numerics.arrays import Array
from claimzoo.numerics.threads import map_on_threads

_TRIAL_ITERATIONS = 15
_FINALISTS = 4
# Below this, Python's own work dominates an iteration and threads only queue for it.
_ROWS_FOR_THREADS = 5_000


@dataclass(frozen=True)
class EMOptions:
    """The options that every ``fit(method="em")`` has, as `Model.fit` documents them."""

    restarts: int | None = None
    max_iterations: int = 2000
    tolerance: float = 1e-9
    variance_floor: float = 1e-6

    def __post_init__(self) -> None:
        if self.restarts is not None:
            require_whole("restarts", self.restarts)
        require_whole("max_iterations", self.max_iterations)
        require_probability("variance_floor", self.variance_floor)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")


class Steps[P](Protocol):
    """One model's EM, over points of its own type ``P``."""

    rows: int
    is_monotone: bool

    def expect(self, point: P) -> tuple[float, Any]:
        """Return the objective at a point, and the expected statistics."""

    def maximise(self, point: P, statistics: Any) -> P:
        """Return a better point."""

    def to_vector(self, point: P) -> Array:
        """Return a point as unit-free coordinates, along which to extrapolate."""

    def from_vector(self, vector: Array, near: P) -> P:
        """Return the valid point for extrapolated coordinates, without straying to a boundary."""

    def is_collapsed(self, point: P, statistics: Any) -> bool:
        """Return whether the point owes its likelihood to a vanishing variance."""


@dataclass
class Run[P]:
    """EM from one start. `trace` holds the objective at the start and after each iteration."""

    steps: Steps[P]
    point: P
    trace: list[float] = field(default_factory=list)
    converged: bool = False
    collapsed: bool = False
    _longest_leap: float = 4.0

    @property
    def iterations(self) -> int:
        """The number of EM steps so far."""
        return len(self.trace) - 1

    @property
    def objective(self) -> float:
        """The latest objective; minus infinity for a run that broke down."""
        return self.trace[-1] if np.isfinite(self.trace[-1]) else -np.inf

    def advance(self, cap: int, tolerance: float) -> None:
        """Iterate until a round of steps gains less than `tolerance` per row, or until the cap."""
        objective, statistics = self.steps.expect(self.point)
        self.trace = self.trace or [objective]
        while self.iterations < cap and not self.converged and np.isfinite(self.objective):
            before, path = self.objective, [self.point]
            while len(path) < 3 and self.iterations < cap and np.isfinite(self.objective):
                self.point = self.steps.maximise(self.point, statistics)
                objective, statistics = self.steps.expect(self.point)
                self.trace.append(objective)
                path.append(self.point)
            if len(path) < 3 or self.iterations == cap or not np.isfinite(self.objective):
                break
            if self.steps.is_monotone and (after_leap := self._leap(path)) is not None:
                statistics = after_leap
            self.converged = bool(abs(self.objective - before) < tolerance * self.steps.rows)
        self.collapsed = self.steps.is_collapsed(self.point, statistics)

    def _leap(self, path: list[P]) -> Any:
        """Extrapolate two steps (SQUAREM; Varadhan and Roland, 2008), and keep only a gain."""
        start, middle, end = map(self.steps.to_vector, path)
        step, bend = middle - start, end - 2 * middle + start
        if not bend @ bend > 0:
            return None
        length = np.clip(np.sqrt((step @ step) / (bend @ bend)), 1.0, self._longest_leap)
        point = self.steps.from_vector(start + 2 * length * step + length**2 * bend, self.point)
        objective, statistics = self.steps.expect(point)
        if np.isfinite(objective):
            point = self.steps.maximise(point, statistics)
            objective, statistics = self.steps.expect(point)
        if not objective >= self.objective:
            self._longest_leap = max(2.0, length / 4)
            return None
        self._longest_leap = max(self._longest_leap, 4 * length)
        self.point = point
        self.trace.append(objective)
        return statistics


def run_from[P](
    steps: Steps[P], starts: Sequence[P], options: EMOptions, cores: int | None
) -> list[Run[P]]:
    """Return the finished runs, best first. A collapsed run ranks below every sound one."""
    cores = cores if steps.rows >= _ROWS_FOR_THREADS else 1

    def advance_all(runs: list[Run[P]], cap: int) -> None:
        map_on_threads(lambda run: run.advance(cap, options.tolerance), runs, cores)

    def rank(run: Run[P]) -> tuple[bool, bool, float]:
        return not np.isfinite(run.objective), run.collapsed, -run.objective

    waiting = [Run(steps, start) for start in starts]
    advance_all(waiting, min(_TRIAL_ITERATIONS, options.max_iterations))
    waiting.sort(key=rank)
    at_once = max(2, min(_FINALISTS, len(starts) // 3), len(starts) // 8)
    finished: list[Run[P]] = []
    while waiting and all(run.collapsed for run in finished):
        finalists, waiting = waiting[:at_once], waiting[at_once:]
        advance_all(finalists, options.max_iterations)
        finished += finalists
    finished.sort(key=rank)
    if not np.isfinite(finished[0].objective):
        raise RuntimeError("EM found no parameters at which the likelihood is finite.")
    return finished


def convergence_problems(run: Run[Any]) -> list[str]:
    """Return a message if the run stopped at its cap."""
    if run.converged:
        return []
    return [
        f"EM did not converge in {run.iterations:,} iterations; the last one changed the log "
        f"likelihood by {run.trace[-1] - run.trace[-2]:.3g}. Raise max_iterations."
    ]
