"""The sections of a report on RLOL or RDLOL, which have strata where others have an index."""

from cpgbayes import plots
from cpgbayes.reporting import sections
from cpgbayes.reporting.blocks import Blocks, Paragraph, figure, table
from cpgbayes.reporting.fitted_analysis import FittedAnalysis


def opening(analysis: FittedAnalysis) -> Blocks:
    """Every stratum, the empty ones too."""
    caption = (
        f"{analysis.main.label}: medians and 95% intervals. Biomass is the expected catch per unit "
        "of effort, which is the density of clumps times their size."
    )
    yield figure(plots.strata(analysis.main), caption)


def strata(analysis: FittedAnalysis) -> Blocks:
    """Biomass by stratum and, given areas, in all."""
    fit = analysis.main
    if analysis.areas is not None:
        yield table(fit.total(analysis.areas))
    yield table(fit.strata("biomass"), "Biomass per unit of effort, with 95% intervals.")


def data(analysis: FittedAnalysis) -> Blocks:
    """Tows and zeros by stratum."""
    yield table(analysis.main.nominal(str(analysis.main.structure.stratum_column)))


def model(analysis: FittedAnalysis) -> Blocks:
    """The model in words, and its priors."""
    size = (
        "geometric, with p ~ Beta"
        if analysis.main.structure.family.measure == "count"
        else "exponential, with rate rho ~ Gamma"
    )
    yield Paragraph(
        "A tow meets a Poisson number of clumps, with mean mu times its effort. Each stratum has "
        f"its own mu ~ Gamma(a, b), and its clumps' sizes are {size}(c, d).",
    )
    yield from sections.priors(analysis)


def laws(analysis: FittedAnalysis) -> Blocks:
    """The paper's checks of the strata's laws."""
    caption = (
        "The zeros and catches against those of surveys simulated with new strata. Where they "
        "part, the model misdescribes the catches, and its intervals may mislead."
    )
    yield figure(plots.catch_histogram(analysis.main), caption)
    if analysis.main.structure.added is not None:
        return  # the rest are refits
    caption = (
        "The estimates from each stratum's tows alone, against the distributions that the model "
        "fits across strata. They should follow the line; few tows widen the scatter."
    )
    yield figure(plots.pp(analysis.main), caption)
    fit = analysis.by_method("mle", "mcem")
    if fit is not None and len(fit.structure.free) == len(fit.structure.parameters):
        caption = (
            "95% confidence regions of the likelihood fit: by large-sample theory, and sized on "
            "200 simulated surveys. Where they differ, trust the simulated ones."
        )
        yield figure(plots.ellipses(fit), caption)
