"""What `Model.to_pymc` is asked for."""

from dataclasses import dataclass

from cpgbayes.bridge.pymc_extra import Extra
from cpgbayes.errors import InputError


@dataclass(frozen=True)
class GraphOptions:
    """The arguments of `Model.to_pymc`, apart from the rows."""

    extra: Extra
    precondition: bool
    centered: bool
    mean: bool

    def __post_init__(self) -> None:
        if self.precondition and self.centered:
            raise InputError("`precondition` and `centered` are two ways to sample. Choose one.")
