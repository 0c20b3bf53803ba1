"""A layer of reinsurance, and the checks on a tower of them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from claimzoo.errors import require_whole
from claimzoo.evaluation.aggregation.claims.policies import amount, cap, real
from claimzoo.numerics.arrays import Array

_RESERVED = ("year", "claims", "gross", "ceded", "net", "reinstatement_premium", "net_cost")


@dataclass(frozen=True, repr=False)
class Layer:
    """Reinsurance of the part of each claim between `attachment` and ``attachment + limit``.

    All amounts but `premium` are for the whole layer, before `share` is taken.

    Parameters
    ----------
    attachment : float
    limit : float, optional
        The most that one claim recovers. By default there is none.
    share : float, default 1
        The part of the layer that is placed. ``Layer(0, share=0.3)`` is a quota share.
    aggregate_deductible : float, default 0
        So much of the year's losses to the layer is kept before it pays.
    aggregate_limit : float, optional
        The most that it pays in the year. Give this or `reinstatements`.
    reinstatements : int, optional
        How often the limit is restored, so that the layer pays at most one limit more than this.
        By default it is restored without end, and for nothing.
    reinstatement_rate : float or sequence of float, optional
        What a whole reinstatement costs, as a multiple of the premium, or what each costs in turn.
        It is paid in proportion to the amount restored. The default is 1; 0 is free.
    premium : float, optional
        The initial premium for the share placed. By default it is the pure premium, at which the
        expected premiums, reinstatements included, equal the expected recoveries.
    name : str, optional
        By default, such as "5,000 xs 5,000".

    Examples
    --------
    >>> import claimzoo as cz
    >>> cz.Layer(5_000, 10_000, reinstatements=2, reinstatement_rate=[1, 0.5])
    Layer(5000, 10000, reinstatements=2, reinstatement_rate=(1.0, 0.5))
    """

    attachment: float
    limit: float | None = None
    _: KW_ONLY
    share: float = 1.0
    aggregate_deductible: float = 0.0
    aggregate_limit: float | None = None
    reinstatements: int | None = None
    reinstatement_rate: float | Sequence[float] | None = None
    premium: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        amount("attachment", self.attachment)
        amount("aggregate_deductible", self.aggregate_deductible)
        amount("premium", 0.0 if self.premium is None else self.premium)
        width, most = cap("limit", self.limit), cap("aggregate_limit", self.aggregate_limit)
        if not 0 < real("share", self.share) <= 1:
            raise ValueError(
                f"share must be above 0 and at most 1, such as 0.3, not {self.share!r}."
            )
        if self.name is not None and (not isinstance(self.name, str) or self.name in _RESERVED):
            raise ValueError(
                f"name must be text other than {', '.join(_RESERVED)}; not {self.name!r}."
            )
        rate: Any = self.reinstatement_rate
        if self.reinstatements is None:
            if rate is not None:
                raise ValueError("reinstatement_rate needs the number of reinstatements= too.")
            return
        require_whole("reinstatements", self.reinstatements, 0, 1_000)
        if width == math.inf:
            raise ValueError("A layer without a limit has nothing to reinstate. Give its limit.")
        if most < math.inf:
            raise ValueError(
                "reinstatements already set the aggregate_limit. Give only one of them."
            )
        if np.ndim(rate):
            rates = tuple(amount("reinstatement_rate", each) for each in rate)
            object.__setattr__(self, "reinstatement_rate", rates)
            if len(rates) != self.reinstatements:
                raise ValueError(
                    f"reinstatement_rate has {len(rates)} rates for {self.reinstatements} "
                    "reinstatements. Give one for each, or one number for all."
                )
        elif rate is not None:
            amount("reinstatement_rate", rate)

    def __repr__(self) -> str:
        shown = [repr(each) for each in (self.attachment, self.limit) if each is not None]
        for field in fields(self)[2:]:
            if (value := getattr(self, field.name)) != field.default:
                shown.append(f"{field.name}={value!r}")
        return f"Layer({', '.join(shown)})"

    @property
    def _width(self) -> float:
        return cap("limit", self.limit)

    @property
    def _edges(self) -> tuple[float, float]:
        return float(self.attachment), self.attachment + self._width

    @property
    def _most(self) -> float:
        """The most that the whole layer pays in a year."""
        if self.reinstatements is None:
            return cap("aggregate_limit", self.aggregate_limit)
        return (self.reinstatements + 1) * self._width

    @property
    def _label(self) -> str:
        width = "unlimited" if self._width == math.inf else f"{self._width:,.12g}"
        share = f"{100 * self.share:.6g}% of " * (self.share < 1)
        return self.name or f"{share}{width} xs {self.attachment:,.12g}"

    def _ceded(self, losses: Array) -> Array:
        """Return what is recovered of a year's losses to the whole layer."""
        return self.share * np.clip(losses - self.aggregate_deductible, 0, self._most)

    def _reinstated(self, ceded: Array) -> Array:
        """Return the reinstatement premiums on a year's recoveries, per unit of premium."""
        if not self.reinstatements:
            return np.zeros(len(ceded))
        rate = 1.0 if self.reinstatement_rate is None else self.reinstatement_rate
        owed = np.r_[0.0, np.cumsum(np.broadcast_to(rate, self.reinstatements))]
        return np.interp(ceded, self.share * self._width * np.arange(len(owed)), owed)


def read_treaty(treaty: Any) -> dict[str, Layer]:
    """Return a treaty's layers by name, having checked that no loss is ceded twice."""
    layers = [] if treaty is None else treaty if isinstance(treaty, list | tuple) else [treaty]
    for layer in layers:
        if not isinstance(layer, Layer):
            raise TypeError(f"treaty takes a list of claimzoo.Layer, not a {type(layer).__name__}.")
    for layer in layers:
        start = layer.attachment * (1 + 1e-12)
        sharing = [each for each in layers if each._edges[0] <= start < each._edges[1]]
        if (placed := sum(each.share for each in sharing)) > 1 + 1e-9:
            raise ValueError(
                f"The layers {' and '.join(repr(each._label) for each in sharing)} overlap, and "
                f"together cede {placed:.0%} of a claim's part above {layer.attachment:,.12g}. "
                "A Layer takes its attachment first, and then its limit."
            )
    named = {layer._label: layer for layer in layers}
    if len(named) < len(layers):
        raise ValueError("Two layers of the treaty have the same name. Give each its own name=.")
    return named
