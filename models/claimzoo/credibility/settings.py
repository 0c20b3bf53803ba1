"""What a credibility model states, in the form that the rest of its code needs."""

from typing import NamedTuple

from claimzoo.responses import Amount, Count, Tweedie
from claimzoo.terms.base import RandomTerm


class CredibilitySettings(NamedTuple):
    """A response, the random terms of both its formula and ``groups=``, and the priors' preset."""

    response: Count | Amount | Tweedie
    random_terms: list[RandomTerm]
    preset: str

    @property
    def labels(self) -> list[str]:
        """The columns that tell one cell from another."""
        grouping = (name for term in self.random_terms for name in term.columns)
        return list(dict.fromkeys([*self.response.rhs.covariates, *grouping]))

    @property
    def required_labels(self) -> list[str]:
        """Those of them in which a row may not be blank."""
        strict = (name for term in self.random_terms for name in term.required_columns)
        return list(dict.fromkeys([*self.response.rhs.covariates, *strict]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a training table needs."""
        response = self.response
        names = [response.column, response.claims_column, *response.inputs, *self.labels]
        return tuple(dict.fromkeys(filter(None, names)))
