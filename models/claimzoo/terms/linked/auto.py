"""A request to choose the terms of some columns, which the model answers as it reads its table."""

from typing import ClassVar

from claimzoo.terms.linked.base import LinkedTerm


class Auto(LinkedTerm):
    """``auto(age, bonus, brand)``. ``pairs=`` limits the number of two-way tables."""

    function, arity = "auto", range(1, 51)
    limits: ClassVar = {"pairs": range(101)}
