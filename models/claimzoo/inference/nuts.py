"""The driver of the No-U-Turn sampler (Hoffman and Gelman, 2014).

Most posteriors need only a short run of long steps, and a few need much more. So a run that fails
its diagnostics is repeated with shorter steps or more draws, where the user has left those open.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from claimzoo.display import say
from claimzoo.errors import require_choice, require_probability, require_whole
from claimzoo.inference import diagnostics
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array, chunks
from claimzoo.numerics.threads import available_cores
from claimzoo.priors import Parameter
from claimzoo.priors.extension import Extension
from claimzoo.priors.parameters import flatten, split
from claimzoo.tables.limits import require_room_for_chains

_JITTER = 0.02
_RUN_OPTIONS = ("draws", "tune", "chains", "target_accept")
_RUNS = 3
_TUNE, _DRAWS, _MOST_DRAWS = 1000, 1000, 9000
# Among this many quantities, chance alone takes some R-hat over its limit in a short run.
_MANY_QUANTITIES = 1000
_TUNE_FOR_MANY, _DRAWS_FOR_MANY = 400, 2000
_TARGET_ACCEPT = (0.9, 0.99, 0.999)
# Draws are not added unasked beyond this many numbers, which fill 400 MB.
_MOST_NUMBERS = 50_000_000
_ARVIZ_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}
_NOTEBOOK_BAR = (
    '<progress max="{{ total_draws }}" value="{{ total_finished_draws }}" '
    'style="width:16em;vertical-align:middle"></progress> {{ finished_chains }} of '
    "{{ num_chains }} chains have finished."
)
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", *_ARVIZ_NAMES.values())


@dataclass(frozen=True)
class NutsOptions:
    """The options of ``fit(method="nuts")``, as `Model.fit` documents them."""

    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    sampler: str = "nutpie"
    target_accept: float | None = None
    extend: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if not (self.extend is None or callable(self.extend)):
            raise TypeError("extend= takes a function, which is given the built PyMC model.")
        if self.draws is not None:
            require_whole("draws", self.draws, least=8)
        if self.tune is not None:
            require_whole("tune", self.tune)
        require_whole("chains", self.chains)
        require_choice("sampler", self.sampler, ("nutpie", "pymc", "numpyro", "blackjax"))
        if self.target_accept is not None:
            require_probability("target_accept", self.target_accept)


def sample(
    problem: Problem, options: NutsOptions, seed: int, cores: int | None, progress: bool
) -> tuple[xr.DataTree, diagnostics.Diagnostics, NutsOptions]:
    """Run the chains until they pass their diagnostics, or nothing is left to try.

    Return the last run, its verdict, and the options that give its draws at once from this seed.
    """
    require_room_for_chains(options, sum(each.size for each in problem.parameters))
    rng = np.random.default_rng(seed)
    starts = [_inside_priors(problem.parameters, start) for start in problem.starts(rng, cores)]
    cores = min(options.chains, cores or available_cores())
    is_compilable = not options.extend and all(p.prior.is_compiled for p in problem.parameters)
    compiled = problem.compile() if options.sampler == "nutpie" and is_compilable else None
    extension = None
    if options.extend:
        taken = map(str, _one_draw(problem, starts[0]).variables)
        extension = Extension(problem.build(), options.extend, {*taken})
        extension.require_possible(starts[0])
        problem.extension = extension.names
    sampler = _Sampler(problem, compiled, starts, cores, progress, extension)
    used = _first_run(problem, options, starts[0])
    notes: list[str] = []
    while True:
        tree = sampler.run(used, copy.deepcopy(rng))
        judged = problem.judged(tree["posterior"].to_dataset())
        if extension:  # A derived quantity may be constant, which would look like a stuck chain.
            judged = judged.drop_vars(extension.derived, errors="ignore")
            for name in extension.free:
                judged[name] = tree["posterior"][name].rename(_apart(tree["posterior"][name]))
        verdict = diagnostics.diagnose_chains(judged, tree["sample_stats"], cores)
        changes = _remedies(problem, options, used, verdict)
        if not changes or len(notes) + 1 == _RUNS:
            return tree, verdict.adding([], notes), used
        stated = " and ".join(f"{name}={value}" for name, value in changes.items())
        figures = diagnostics.worst_figures(verdict)
        notes.append(f"Sampled again with {stated}, after a run with {figures}.")
        if progress:
            say(notes[-1].replace("Sampled", "Sampling"))
        used = replace(used, **changes)
        del tree, judged  # so that two runs are never in memory at once


def wait_for(running: Any) -> Any:
    """Return the draws of a nutpie run in the background, and stop it on Ctrl-C."""
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def free_draws(
    compiled: CompiledPosterior,
    start: Array,
    options: NutsOptions,
    rng: np.random.Generator,
    cores: int | None,
) -> Array:
    """Return a quiet run's points over ``(chain, draw, coordinate)``, with no diagnostics."""
    import nutpie

    def near_start(chain_seed: int) -> Array:
        return start + np.random.default_rng(chain_seed).uniform(-_JITTER, _JITTER, len(start))

    running = nutpie.sample(
        compiled.for_nutpie(near_start),
        **{name: getattr(options, name) for name in _RUN_OPTIONS},
        cores=min(options.chains, cores or available_cores()),
        seed=int(rng.integers(2**31)),
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    chains = wait_for(running).get_arrow_trace()[0]
    kept = [_column(each.slice(options.tune), "free") for each in chains]
    return np.reshape(kept, (len(chains), -1, len(start)))


def _first_run(problem: Problem, stated: NutsOptions, start: Values) -> NutsOptions:
    """Fill in the options that the user has left open."""
    tune, draws = problem.run_length or (_TUNE, _DRAWS)
    if not problem.run_length and sum(each.size for each in problem.parameters) > _MANY_QUANTITIES:
        judged = problem.judged(_one_draw(problem, start))
        if sum(each.size for each in judged.values()) > _MANY_QUANTITIES:
            tune, draws = _TUNE_FOR_MANY, _DRAWS_FOR_MANY
    draws, tune = stated.draws or draws, stated.tune or tune
    target_accept = stated.target_accept or problem.first_target_accept or _TARGET_ACCEPT[0]
    return replace(stated, draws=draws, tune=tune, target_accept=target_accept)


def _one_draw(problem: Problem, point: Values) -> xr.Dataset:
    return problem.posterior({name: np.asarray(each)[None, None] for name, each in point.items()})


def _apart(variable: Any) -> dict[str, str]:
    """Return dimensions of its own for a variable, since only some levels of others are judged."""
    return {dim: f"{variable.name} {dim}" for dim in variable.dims[2:]}


def _remedies(problem: Problem, stated: NutsOptions, used: Any, verdict: Any) -> dict[str, Any]:
    """Return the options to change for another run; none if the user set them, or none helps."""
    # A second run might stay in one of the modes, and so hide the other.
    if verdict.ok or diagnostics.found_rival_modes(verdict):
        return {}
    changes: dict[str, Any] = {}
    if problem.first_target_accept and stated.tune is None and used.tune < _TUNE:
        changes["tune"] = _TUNE
    if verdict.divergences and stated.target_accept is None:
        higher = [each for each in _TARGET_ACCEPT if each > used.target_accept]
        changes |= {"target_accept": higher[0]} if higher else {}
    ess = min(verdict.min_ess_bulk, verdict.min_ess_tail)
    is_short = verdict.max_rhat > diagnostics.MAX_RHAT or ess < diagnostics.MIN_ESS
    if is_short and stated.draws is None:
        most = _MOST_NUMBERS / (used.chains * sum(each.size for each in problem.parameters))
        enough = [used.draws * times for times in (3, 9) if ess * times >= diagnostics.MIN_ESS]
        changes |= {"draws": enough[0]} if enough and enough[0] <= min(most, _MOST_DRAWS) else {}
    return changes


def _inside_priors(parameters: list[Parameter], start: Values) -> Values:
    """Move a start that the user's priors rule out, or all but rule out, to where they allow."""
    moved = dict(start)
    for each in parameters:
        if not each.is_default and each.prior.family != "Dirichlet":
            moved[each.name] = np.clip(start[each.name], each.quantile(1e-4), each.quantile(0.9999))
    return moved


@dataclass(frozen=True)
class _Sampler:
    """What stays the same from one run to the next."""

    problem: Problem
    compiled: CompiledPosterior | None
    starts: list[Values]
    cores: int
    progress: bool
    extension: Extension | None = None

    def run(self, options: NutsOptions, rng: np.random.Generator) -> xr.DataTree:
        if self.compiled is None:
            sampled, stats = self._through_pymc(options, rng)
            values = {p.name: sampled[p.name].to_numpy() for p in self.problem.parameters}
        else:
            values, stats = self._directly(self.compiled, options, rng)
        recorded = {_ARVIZ_NAMES.get(str(key), key): each for key, each in stats.items()}
        statistics = xr.Dataset(
            {n: (("chain", "draw"), np.asarray(recorded[n])) for n in _STATISTICS if n in recorded},
            {"chain": np.arange(options.chains), "draw": np.arange(options.draws or 0)},
        )
        posterior = self.problem.finish(self.problem.posterior(values), rng)
        if self.extension:
            posterior = self.extension.joined(posterior, sampled)
        return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})

    def _shared_arguments(self, options: NutsOptions) -> dict[str, Any]:
        return {name: getattr(options, name) for name in _RUN_OPTIONS} | {"cores": self.cores}

    def _directly(
        self, compiled: CompiledPosterior, options: NutsOptions, rng: np.random.Generator
    ) -> tuple[Values, Any]:
        import nutpie

        points = [compiled.to_free(flatten(self.problem.parameters, each)) for each in self.starts]
        seed, turns = int(rng.integers(2**31)), dict[int, int]()

        def start(chain_seed: int) -> Array:
            chain_rng = np.random.default_rng(chain_seed)
            turn = turns.setdefault(chain_seed, int(chain_rng.integers(len(points))))
            return points[turn % len(points)] + chain_rng.uniform(-_JITTER, _JITTER, compiled.size)

        if len(points) > 1:
            # Chains take the starts in turn, so that no rival mode is left out by chance. nutpie
            # tells a chain only its seed, and a run of one draw reveals those.
            brief = {"draws": 1, "tune": 1, "progress_bar": False, "return_raw_trace": True}
            nutpie.sample(compiled.for_nutpie(start), chains=options.chains, seed=seed, **brief)
            turns = {chain_seed: turn for turn, chain_seed in enumerate(sorted(turns))}

        # In the foreground nutpie swallows Ctrl-C and returns a part of the chains as if whole.
        running = nutpie.sample(
            compiled.for_nutpie(start),
            **self._shared_arguments(options),
            seed=seed,
            adaptation=self.problem.adaptation,
            progress_bar=self.progress,
            progress_template=_NOTEBOOK_BAR,
            progress_style="",
            return_raw_trace=True,
            blocking=False,
        )
        draws, stats = wait_for(running).get_arrow_trace()
        kept = [each.slice(options.tune) for each in stats]
        names = {*_STATISTICS, *_ARVIZ_NAMES}.intersection(kept[0].column_names)
        statistics = {n: [_column(each, n) for each in kept] for n in names}
        # Each chain's trace is freed once it is read, so that the draws are never held twice.
        size = sum(each.size for each in self.problem.parameters)
        flat = np.empty((len(draws), kept[0].num_rows, size))
        for values in flat:
            free = _column(draws.pop(0).slice(options.tune), "free").reshape(-1, compiled.size)
            for some in chunks(len(free), compiled.size):
                values[some] = compiled.to_values(np.array(free[some]))
        return split(self.problem.parameters, flat), statistics

    def _through_pymc(self, options: NutsOptions, rng: np.random.Generator) -> tuple[Any, Any]:
        import pymc as pm

        if self.progress:
            say("Compiling the PyMC model.")
        each_chain = [self.starts[chain % len(self.starts)] for chain in range(options.chains)]
        tree = pm.sample(
            model=self.extension.model if self.extension else self.problem.build(),
            **self._shared_arguments(options),
            random_seed=int(rng.integers(2**31)),
            nuts_sampler=options.sampler,
            # Through PyMC, nutpie takes one start for all chains.
            initvals=self.starts[0] if options.sampler == "nutpie" else each_chain,
            progressbar=self.progress,
            quiet=not self.progress,
            compute_convergence_checks=False,
            **({"init": "adapt_diag"} if options.sampler == "pymc" else {}),
        )
        sizes = tree["posterior"].sizes
        if (sizes["chain"], sizes["draw"]) != (options.chains, options.draws):
            raise KeyboardInterrupt  # PyMC, too, returns what it has after Ctrl-C.
        return tree["posterior"].to_dataset(), tree["sample_stats"]


def _column(batch: Any, name: str) -> Array:
    """Return a column of nutpie's raw trace as one vector."""
    import pyarrow

    values = pyarrow.array(batch.column(name))
    return (values.flatten() if hasattr(values, "flatten") else values).to_numpy(False)
