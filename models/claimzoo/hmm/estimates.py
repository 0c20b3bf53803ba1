"""An HMM's parameters as the computations take them: for one point, or for many draws."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from claimzoo.numerics.arrays import Array, floats
from claimzoo.responses.m_step import Regression


@dataclass(frozen=True)
class Estimates:
    """The chain and each response's regression. Every array may have leading axes of draws.

    Attributes
    ----------
    chain : ndarray
        ``(..., states + 1, states)``: the transition matrix, then the initial probabilities.
    regressions : dict
        For "count" and "amount", as far as the model has them.
    """

    chain: Array
    regressions: dict[str, Regression]

    @property
    def transition(self) -> Array:
        """The probabilities of moving from each row's state to each column's."""
        return self.chain[..., :-1, :]

    @property
    def initial(self) -> Array:
        """The state probabilities in a history's first period."""
        return self.chain[..., -1, :]

    @property
    def theta(self) -> Array:
        """One point as the kernel's vector."""
        absent = Regression(np.empty(0), np.ones(self.states))
        both = (*self.regressions.get("count", absent), *self.regressions.get("amount", absent))
        return np.concatenate([self.chain, *both], axis=None)

    @property
    def states(self) -> int:
        """The number of states."""
        return self.chain.shape[-1]

    def __len__(self) -> int:
        return len(self.chain)

    def __getitem__(self, draws: int | slice | Array | None) -> Self:
        regressions = {
            role: Regression(floats(coef[draws]), floats(dispersion[draws]))
            for role, (coef, dispersion) in self.regressions.items()
        }
        return type(self)(floats(self.chain[draws]), regressions)

    def spaced(self, most: int) -> list[Self]:
        """Return single draws, evenly spaced."""
        return [self[at] for at in np.unique(np.linspace(0, len(self) - 1, most).astype(int))]

    def reordered(self, order: Array) -> Self:
        """Return the draws with state ``order[..., k]`` renamed ``k``."""
        with_initial = np.concatenate([order, np.full_like(order[..., :1], -1)], axis=-1)
        chain = np.take_along_axis(self.chain, with_initial[..., None], axis=-2)
        regressions = {}
        for role, (coef, dispersion) in self.regressions.items():
            coef = np.take_along_axis(coef, order[..., None], axis=-2)
            regressions[role] = Regression(coef, np.take_along_axis(dispersion, order, axis=-1))
        return type(self)(np.take_along_axis(chain, order[..., None, :], axis=-1), regressions)
