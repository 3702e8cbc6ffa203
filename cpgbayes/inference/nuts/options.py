"""The options of ``fit("nuts")``."""

from dataclasses import dataclass

from cpgbayes.errors import InputError, check_count


@dataclass(frozen=True)
class NutsOptions:
    """The options of ``fit("nuts")``, checked. None leaves a choice to `sampler`.

    Where `draws` is None, the chains go on until they pass the diagnostics.
    """

    seed: int
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 1)
        for name, least in (("draws", 4), ("tune", 10), ("cores", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
            raise InputError(f"`target_accept` must be between 0 and 1, not {accept!r}.")
