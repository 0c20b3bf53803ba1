"""The NUTS driver."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from claimzoo.errors import require_choice, require_probability, require_whole
from claimzoo.inference.compiled import CompiledPosterior
from claimzoo.inference.problem import Problem, Values
from claimzoo.numerics.arrays import Array, floats
from claimzoo.numerics.threads import available_cores
from claimzoo.priors import Parameter
from claimzoo.priors.parameters import flatten, split

_JITTER = 0.02
_ARVIZ_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", *_ARVIZ_NAMES.values())


@dataclass(frozen=True)
class NutsOptions:
    """The options of ``fit(method="nuts")``, as `Model.fit` documents them."""

    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    sampler: str = "nutpie"
    target_accept: float = 0.9

    def __post_init__(self) -> None:
        require_whole("draws", self.draws, least=8)
        require_whole("tune", self.tune)
        require_whole("chains", self.chains)
        require_choice("sampler", self.sampler, ("nutpie", "pymc", "numpyro", "blackjax"))
        require_probability("target_accept", self.target_accept)


def sample(
    problem: Problem, options: NutsOptions, seed: int, cores: int | None, progress: bool
) -> xr.DataTree:
    """Return a tree with the groups "posterior" and "sample_stats"."""
    rng = np.random.default_rng(seed)
    starts = [_inside_priors(problem.parameters, start) for start in problem.starts(rng, cores)]
    cores = min(options.chains, cores or available_cores())
    is_compilable = all(each.prior.is_compiled for each in problem.parameters)
    compiled = problem.compile() if options.sampler == "nutpie" and is_compilable else None
    if compiled is None:
        values, tree = _sample_through_pymc(problem, starts, options, rng, cores, progress)
    else:
        values, tree = _sample_compiled(problem, compiled, starts, options, rng, cores, progress)
    recorded = {_ARVIZ_NAMES.get(str(key), key): each for key, each in tree["sample_stats"].items()}
    statistics = xr.Dataset({name: recorded[name] for name in _STATISTICS if name in recorded})
    posterior = problem.finish(problem.posterior(values), rng)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


def _inside_priors(parameters: list[Parameter], start: Values) -> Values:
    """Move a start that the user's priors rule out, or all but rule out, to where they allow."""
    moved = dict(start)
    for each in parameters:
        if not each.is_default and each.prior.family != "Dirichlet":
            moved[each.name] = np.clip(start[each.name], each.quantile(1e-4), each.quantile(0.9999))
    return moved


def _sample_compiled(
    problem: Problem,
    compiled: CompiledPosterior,
    starts: list[Values],
    options: NutsOptions,
    rng: np.random.Generator,
    cores: int,
    progress: bool,
) -> tuple[Values, Any]:
    import nutpie

    points = [compiled.to_free(flatten(problem.parameters, each)) for each in starts]

    def start(chain_seed: Any) -> Array:
        chain_rng = np.random.default_rng(chain_seed)
        point = points[chain_rng.integers(len(points))]
        return point + chain_rng.uniform(-_JITTER, _JITTER, compiled.size)

    # In the foreground nutpie swallows Ctrl-C and returns a part of the chains as if whole.
    running = nutpie.sample(
        compiled.for_nutpie(start),
        draws=options.draws,
        tune=options.tune,
        chains=options.chains,
        cores=cores,
        seed=int(rng.integers(2**31)),
        target_accept=options.target_accept,
        adaptation=problem.adaptation,
        progress_bar=progress,
        save_warmup=False,
        blocking=False,
    )
    try:
        tree = running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    free = floats(tree["posterior"]["free"].to_numpy().reshape(-1, compiled.size))
    flat = compiled.to_values(free).reshape(options.chains, options.draws, -1)
    return split(problem.parameters, flat), tree


def _sample_through_pymc(
    problem: Problem,
    starts: list[Values],
    options: NutsOptions,
    rng: np.random.Generator,
    cores: int,
    progress: bool,
) -> tuple[Values, Any]:
    import pymc as pm

    if progress:
        print("Compiling the PyMC model.", file=sys.stderr)
    each_chain = [starts[chain % len(starts)] for chain in range(options.chains)]
    tree = pm.sample(
        model=problem.build(),
        draws=options.draws,
        tune=options.tune,
        chains=options.chains,
        cores=cores,
        random_seed=int(rng.integers(2**31)),
        nuts_sampler=options.sampler,
        target_accept=options.target_accept,
        # Through PyMC, nutpie takes one start for all chains.
        initvals=starts[0] if options.sampler == "nutpie" else each_chain,
        progressbar=progress,
        quiet=not progress,
        compute_convergence_checks=False,
        **({"init": "adapt_diag"} if options.sampler == "pymc" else {}),
    )
    sizes = tree["posterior"].sizes
    if (sizes["chain"], sizes["draw"]) != (options.chains, options.draws):
        raise KeyboardInterrupt  # PyMC, too, returns what it has after Ctrl-C.
    return {each.name: tree["posterior"][each.name].to_numpy() for each in problem.parameters}, tree
