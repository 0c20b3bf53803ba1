"""The hidden Markov model of claims."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, override

import pandas as pd
import xarray as xr

from claimzoo.errors import require_choice, require_whole
from claimzoo.hmm.baselines.em import BaumWelchOptions
from claimzoo.hmm.baselines.point_fit import GivenOptions, fit_as_given, fit_by_em
from claimzoo.hmm.fit import HMMFit
from claimzoo.hmm.problem import HMMProblem
from claimzoo.hmm.rows import read_actual
from claimzoo.hmm.settings import HMMSettings
from claimzoo.inference.model import Dependence
from claimzoo.inference.nuts import NutsOptions
from claimzoo.inference.problem import Outcomes
from claimzoo.inference.record import Record
from claimzoo.numerics.arrays import Array
from claimzoo.responses import Amount, Count, LogNormal
from claimzoo.terms.formula import parse_formula, slopes_formula

MAX_STATES = 50


@dataclass(frozen=True, repr=False)
class HMM(HMMSettings[HMMFit]):
    """Claim counts and amounts driven by a hidden state that moves from period to period.

    Given the state, the count and the amount are independent GLMs. States are numbered from the
    lowest mean count (without a count, the lowest mean amount) at average covariates.

    Parameters
    ----------
    count : Poisson or NegativeBinomial, optional
    amount : Gamma, LogNormal or Normal, optional
        At least one of the two is needed. A period without a claim has no amount.
    states : int, default 2
        With one state the model is the ordinary frequency-severity GLM.
    time : str, optional
        The column of periods. Without it, rows are consecutive periods in the table's order.
    policy : str, optional
        The column that tells histories apart. Without it, the table is one series.
    transitions : str or sequence of str, optional
        Covariates that change the chance of each move, such as ``"rain + C(season)"``. A row's
        covariates drive the move into its period, and into any skipped periods just before it.
    initial : {"free", "stationary"}, default "free"
        Whether the first period's state probabilities are estimated, or are the long-run ones.
    shared_slopes : bool, default False
        One set of slopes for all states, with an intercept for each.
    shared_shape : bool, default False
        One gamma shape, or one sigma, for all states.
    shared_dispersion : bool, default False
        One negative binomial dispersion for all states.
    recursion : {"compiled", "scan"}, default "compiled"
        "scan" is the readable PyTensor reference; the JAX samplers need it.
    priors : dict, optional
        PreliZ distributions by parameter name; `describe` lists the names.

    Notes
    -----
    Beside the options that `fit` lists, ``method="em"`` takes:

    start : dict
        Starting values by parameter name. Unless `restarts` is given, the only start.
    dispersion : {"likelihood", "moment"}
        "moment" is Pearson's estimate of the gamma shape, as Berry uses it.
    sequence_weights : "independent", "uniform", or a Series by policy
        How much each policy counts. "uniform" is Berry's uniform dependence.

    ``method="given"`` estimates nothing: it wraps the dict ``parameters=`` as a point fit.

    Examples
    --------
    >>> import claimzoo as cz
    >>> model = cz.HMM(cz.NegativeBinomial("claim_count"), cz.Gamma("claim_amount"), time="month")
    >>> round(model.fit(cz.datasets.istanbul(), method="em", seed=1).n_parameters)
    11
    """

    count: Count | None = None
    amount: Amount | None = None
    _: KW_ONLY
    states: int = field(default=2, metadata={"always_shown": True})
    time: str | None = None
    policy: str | None = None
    transitions: str | None = None
    initial: str = "free"
    shared_slopes: bool = False
    shared_shape: bool = False
    shared_dispersion: bool = False
    recursion: str = "compiled"
    priors: Mapping[str, Any] = field(default_factory=dict)

    methods: ClassVar = {"nuts": NutsOptions, "em": BaumWelchOptions, "given": GivenOptions}
    _scores_one_step_ahead: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_responses(self.count, self.amount)
        for response in self.responses.values():
            remedy = "Its states tell policies apart; or use Credibility."
            response.refuse_random_terms("An HMM", remedy)
            response.refuse_cap("An HMM", "Cap the column, and price the excess with Mixture.")
        require_whole("states", self.states, most=MAX_STATES)
        object.__setattr__(self, "states", int(self.states))
        require_choice("initial", self.initial, ("free", "stationary"))
        require_choice("recursion", self.recursion, ("compiled", "scan"))
        for argument in ("time", "policy"):
            if not isinstance(getattr(self, argument), str | None):
                raise TypeError(f"{argument}= takes the name of one column.")
        object.__setattr__(self, "transitions", slopes_formula("transitions", self.transitions))
        self._check_transitions()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        names = [self.policy, self.time, self.amount and self.amount.claims_column]
        for response in self.responses.values():
            names += [response.column, *response.inputs]
        names += parse_formula(self.transitions or "1").columns
        return tuple(dict.fromkeys(name for name in names if isinstance(name, str)))

    @property
    @override
    def title(self) -> str:
        families = "-".join(response.title for response in self.responses.values())
        has_terms = any(response.rhs.covariates for response in self.responses.values())
        moves = " with covariates in its transitions" * bool(self.transitions)
        return f"{self.states}-state {families} {'HMM-GLM' if has_terms else 'HMM'}{moves}"

    def _check_transitions(self) -> None:
        if self.transitions is None:
            return
        if self.states == 1:
            raise ValueError("One state makes no moves. Leave out transitions=, or add a state.")
        if self.initial == "stationary":
            raise ValueError(
                "With transitions= the matrix changes from period to period, so it has no long-run "
                "probabilities to start from. Use initial='free'."
            )
        for response in self.responses.values():
            if response.column in parse_formula(self.transitions).columns:
                raise ValueError(
                    f"{response.column!r} is an outcome, so it is not known when the move into its "
                    "period is made. For the previous period's value, add a shifted column."
                )

    @property
    @override
    def _dependence(self) -> Dependence:
        return Dependence(self.policy, self.time, series=(self.policy,) if self.policy else ())

    @override
    def _outcomes(self, frame: pd.DataFrame) -> Outcomes:
        return super()._outcomes(frame)._replace(actual=self._actual(frame))

    @override
    def _actual(self, frame: pd.DataFrame) -> Array:
        return read_actual(self, frame)

    @override
    def _bind(self, data: pd.DataFrame) -> HMMProblem:
        return HMMProblem(self, data)

    @override
    def _make_fit(self, problem: HMMProblem, tree: xr.DataTree, record: Record) -> HMMFit:
        return HMMFit(problem, tree, record)

    @override
    def _estimate(
        self, problem: HMMProblem, method: str, options: Any, seed: int, cores: int | None
    ) -> tuple[xr.Dataset, Record]:
        if method == "given":
            return fit_as_given(problem, options, seed)
        return fit_by_em(problem, options, seed, cores)

    @override
    def _options(self, method: str, options: Mapping[str, Any]) -> Any:
        settings = super()._options(method, options)
        sampler = getattr(settings, "sampler", None)
        if sampler in ("numpyro", "blackjax") and self.recursion != "scan":
            raise ValueError(f"sampler={sampler!r} runs on JAX; it needs recursion='scan'.")
        return settings


def _check_responses(count: Count | None, amount: Amount | None) -> None:
    if count is None and amount is None:
        raise ValueError("An HMM needs count=, amount= or both.")
    if not isinstance(count, Count | None):
        raise TypeError(f"count= takes Poisson(...) or NegativeBinomial(...), not {count!r}.")
    if not isinstance(amount, Amount | None):
        raise TypeError(f"amount= takes Gamma(...), LogNormal(...) or Normal(...), not {amount!r}.")
    if count is None or amount is None:
        return
    if amount.column == count.column:
        raise ValueError(f"The count and the amount are both column {count.column!r}.")
    if isinstance(amount, LogNormal) and amount.claims is not None:
        raise ValueError(
            "A sum of lognormal claims is not lognormal, so LogNormal(claims=) would bias the "
            "expected total. Use Gamma(claims=), or LogNormal(average=True)."
        )
    if amount.claims_column not in (None, count.column):
        raise ValueError(
            f"The amount has claims={amount.claims_column!r}, but the count is {count.column!r}. "
            "They must be one column."
        )
    if count.column in amount.inputs or amount.column in count.inputs:
        raise ValueError(
            "One response is a covariate or weight of the other, and would be unknown at "
            f"prediction. If the amount depends on the count, use Gamma(claims={count.column!r})."
        )
