"""An HMM's parameters as the computations take them: for one point, or for many draws."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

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
    slopes : ndarray or None
        ``(..., state, next state, term)``: each term's effect on the log odds of a move against
        staying, so that the diagonal is zero. The chain is then that of average covariates.
    """

    chain: Array
    regressions: dict[str, Regression]
    slopes: Array | None = None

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
        slopes = () if self.slopes is None else (self.slopes,)
        return np.concatenate([self.chain, *both, *slopes], axis=None)

    def chains(self, covariates: Array) -> Array:
        """Return the chain at each row of the transitions' design, along a third-last axis."""
        chains = np.repeat(self.chain[..., None, :, :], len(covariates), axis=-3)
        if self.slopes is not None:
            with np.errstate(divide="ignore"):
                logits = np.log(chains[..., :-1, :])
            logits += np.moveaxis(self.slopes @ covariates.T, -1, -3)
            chains[..., :-1, :] = special.softmax(logits, axis=-1)
        return floats(chains)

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
        slopes = None if self.slopes is None else self.slopes[draws]
        return type(self)(floats(self.chain[draws]), regressions, slopes)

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
        chain, slopes = np.take_along_axis(chain, order[..., None, :], axis=-1), self.slopes
        if slopes is not None:
            slopes = np.take_along_axis(slopes, order[..., None, None], axis=-3)
            slopes = np.take_along_axis(slopes, order[..., None, :, None], axis=-2)
        return type(self)(chain, regressions, slopes)
