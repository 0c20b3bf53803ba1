"""What every term can do, and what the fixed and the random ones each have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from claimzoo.numerics.arrays import Array
from claimzoo.tables.formulas.design import Design

_LEVELS_DRAWN = 30


class TariffRows(NamedTuple):
    """A term's rows of a tariff. Each is `coding` times the term's coefficients, plus `known`."""

    factor: str
    levels: Sequence[str]
    exposure: Array | float
    coding: Any
    known: float = 0.0


class Term(ABC):
    """One part of a linear predictor.

    Attributes
    ----------
    name : str
        What the user knows it by.
    columns : tuple of str
        The columns that it reads.
    allows_blanks : bool
        Whether the model makes a blank a level of its own.
    """

    name: str
    columns: tuple[str, ...]
    allows_blanks = False

    @classmethod
    def parse(cls, text: str) -> Sequence[Self]:
        """Return the terms that one summand of a formula stands for, if it is of this kind."""
        return ()

    @property
    def required_columns(self) -> tuple[str, ...]:
        """The columns in which it refuses a blank."""
        return () if self.allows_blanks else self.columns

    def offset(self, frame: pd.DataFrame) -> Array | float:
        """Return what it adds to each row's predictor with no coefficient to estimate."""
        return 0.0

    @abstractmethod
    def tariff_rows(self, risks: pd.DataFrame, volume: Array) -> TariffRows:
        """Return its rows of a tariff for these risks."""

    def draw(self, axes: Any, rows: pd.DataFrame, title: str, neutral: float | None) -> None:
        """Draw its relativities over their exposure; of many levels, the 30 largest."""
        from claimzoo.plotting import colour, level_labels, money_ticks

        if len(rows) > _LEVELS_DRAWN:
            title += f": the {_LEVELS_DRAWN} largest of {len(rows):,} levels"
            rows = rows.nlargest(_LEVELS_DRAWN, "exposure")
        # The bars share the panel, and fill its lowest third.
        places, shares = np.arange(len(rows)), rows["exposure"] / rows["exposure"].max()
        bars = {"color": "#E3E3E3", "transform": axes.get_xaxis_transform(), "label": "exposure"}
        axes.bar(places, 0.33 * np.nan_to_num(shares), **bars)
        axes.vlines(places, rows["lower"], rows["upper"], color=colour(0))
        axes.plot(places, rows["relativity"], "o", ms=4, label="relativity")
        if neutral is not None:
            axes.axhline(neutral, color="#777777", lw=0.8)
        names, rotation, _ = level_labels(rows.index, 50)
        axes.set_xticks(places, names, rotation=rotation, fontsize=7 if rotation else 8)
        # A point fit has no bounds where the data leave a level undetermined.
        shown = np.r_[rows[["relativity", "lower", "upper"]].to_numpy().ravel(), neutral or 0]
        low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        margin = 0.1 * (high - low) or 0.1
        axes.set(title=title, xlim=(-0.7, len(rows) - 0.3), ylim=(low - 3 * margin, high + margin))
        money_ticks(axes.yaxis)


@dataclass(eq=False)
class FixedTerm(Term):
    """Some columns of the dense design, whose coefficients have a prior of a known scale.

    One `Design` encodes them all together, because how a factor is coded depends on the other
    terms. This term's columns are at `place` among the slopes. `matrix` holds the design's rows
    for the distinct training `patterns`.
    """

    name: str
    columns: tuple[str, ...]
    place: slice
    design: Design
    patterns: pd.DataFrame
    matrix: Array

    @abstractmethod
    def prior_sd(self, repeats: Array | None) -> Array:
        """Return its coefficients' prior standard deviations on the log scale, in any units.

        `repeats` is how often each pattern counts. Without it the rows play no further part,
        as in the priors of fits saved in format 1.
        """

    def to_pymc(self, coef: Any) -> Any:
        """Return what it adds to each pattern's predictor, given all the slopes."""
        return self.matrix[:, self.design.intercept :][:, self.place] @ coef[self.place]


class RandomTerm(Term):
    """Effects whose prior is normal with a learned scale. A row has one or a few, with multipliers.

    Attributes
    ----------
    labels : Index
        Of the effects, once `learn` has run.
    unit : float
        The effect that moves a typical row's predictor by one. It scales the default prior.
    largest_multiplier : float
        In the training rows.
    is_continuous : bool
        Whether the multipliers follow a number.
    learns_from_claim_free : bool
        Whether a severity's term also learns from the rows without claims.
    """

    labels: pd.Index
    what_varies = "between levels of"
    unit = largest_multiplier = 1.0
    is_continuous = learns_from_claim_free = False

    def __len__(self) -> int:
        return len(self.labels)

    @abstractmethod
    def learn(self, frame: pd.DataFrame, repeats: Array) -> None:
        """Fix the effects from training rows, of which each counts `repeats` times."""

    @abstractmethod
    def levels(self, frame: pd.DataFrame) -> Array:
        """Return each row's effect. A code past the last is a new one, drawn from the prior."""

    def multipliers(self, frame: pd.DataFrame) -> Array:
        """Return what multiplies each row's effect."""
        return np.ones(len(frame))

    def entries(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return the effects and their multipliers by ``(entry, row)``; by default one entry."""
        return self.levels(frame)[None], self.multipliers(frame)[None]

    def design(self, frame: pd.DataFrame) -> Any:
        """Return the sparse ``(row, effect)`` matrix, with further columns for new effects."""
        levels, multipliers = self.entries(frame)
        places = np.tile(np.arange(len(frame)), len(levels)), levels.ravel()
        shape = len(frame), max(len(self), levels.max(initial=0) + 1)
        return sparse.csr_array((multipliers.ravel(), places), shape)

    def companions(self, frame: pd.DataFrame, covered: set[str]) -> list["RandomTerm"]:
        """Return further terms that it needs, given the columns that have a term to themselves."""
        return []

    @property
    def contrasts(self) -> Any:
        """The sparse square matrix D for which the prior's precision is D'D over the variance."""
        return sparse.eye_array(len(self), format="csr")

    def to_pymc(
        self, name: str, sd: Any, dims: tuple[str, ...], credibility: Array, directions: Any
    ) -> Any:
        """Add the effects to the current PyMC model.

        Their sampling is guided by the `credibility` along some `directions` of the contrasts.
        """
        import pymc as pm

        from claimzoo.priors.variables import PartlyWhitened

        whitening = directions.T @ self.contrasts.toarray()
        root = np.linalg.qr(np.linalg.inv(whitening).T, mode="r").T
        root, transform = root * np.sign(root.diagonal()), PartlyWhitened(whitening, credibility)
        return pm.MvNormal(
            name, np.zeros(len(self)), chol=sd * root, dims=dims, transform=transform
        )

    def tariff_rows(self, risks: pd.DataFrame, volume: Array) -> TariffRows:
        """Return a row for each effect, and then for each new level among the risks."""
        levels, multipliers = self.entries(risks)
        new = np.flatnonzero(levels[0] >= len(self))
        new = risks.iloc[new[np.unique(levels[0, new], return_index=True)[1]]]
        labels = [*self.labels.astype(str), *self._new_labels(new)]
        shares = multipliers if len(levels) > 1 or not self.is_continuous else 1.0
        exposure = np.bincount(levels.ravel(), np.ravel(volume * shares), len(labels))
        return TariffRows(self.name, labels, exposure, sparse.eye_array(len(labels)))

    def _new_labels(self, rows: pd.DataFrame) -> list[str]:
        return joined_labels(rows, self.columns)


def joined_labels(rows: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Return a label such as "north:diesel" for each row."""
    return [":".join(map(str, row)) for row in rows[list(names)].itertuples(index=False)]
