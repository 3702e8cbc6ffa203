"""The sections of a report on RLOL or RDLOL, which have strata where others have an index."""

from cpgbayes import plots
from cpgbayes.reporting import sections
from cpgbayes.reporting.blocks import Block, figure, table
from cpgbayes.reporting.sections import Blocks
from cpgbayes.reporting.subject import Subject


def opening(subject: Subject) -> Blocks:
    """Every stratum, the empty ones too."""
    caption = (
        f"{subject.main.label}: medians and 95% intervals. Biomass is the expected catch per unit "
        "of effort, which is the density of clumps times their size."
    )
    yield figure(plots.strata(subject.main), caption)


def strata(subject: Subject) -> Blocks:
    """Biomass by stratum and, given areas, in all."""
    fit = subject.main
    if subject.areas is not None:
        yield table(fit.total(subject.areas))
    yield table(fit.strata("biomass"), "Biomass per unit of effort, with 95% intervals.")


def data(subject: Subject) -> Blocks:
    """Tows and zeros by stratum."""
    yield table(subject.main.nominal(str(subject.main.structure.stratum_column)))


def model(subject: Subject) -> Blocks:
    """The model in words, and its priors."""
    size = (
        "geometric, with p ~ Beta"
        if subject.main.structure.family.measure == "count"
        else "exponential, with rate rho ~ Gamma"
    )
    yield Block(
        "text",
        "A tow meets a Poisson number of clumps, with mean mu times its effort. Each stratum has "
        f"its own mu ~ Gamma(a, b), and its clumps' sizes are {size}(c, d).",
    )
    yield from list(sections.model(subject))[1:]


def laws(subject: Subject) -> Blocks:
    """The paper's checks of the strata's laws."""
    caption = "The zeros and catches against surveys simulated with new strata."
    yield figure(plots.catch_histogram(subject.main), caption)
    caption = "Each stratum's own estimates against the fitted laws; few tows widen the scatter."
    yield figure(plots.pp(subject.main), caption)
    if (fit := subject.by_method("mle", "mcem")) is not None and len(fit.summary()) == 4:
        caption = (
            "95% regions of the likelihood fit: by theory, and sized on 200 simulated surveys."
        )
        yield figure(plots.ellipses(fit), caption)
