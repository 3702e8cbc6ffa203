"""The sections of a report. Each yields its blocks, or nothing where it does not apply."""

import pandas as pd

from cpgbayes import plots
from cpgbayes.analysis.checks.rootogram import kinds_with_counts
from cpgbayes.analysis.comparison.comparable import check_comparable
from cpgbayes.analysis.comparison.ranking import compare
from cpgbayes.analysis.comparison.steps import step_indices
from cpgbayes.analysis.describe import model_facts
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.cells import covariates, is_factor
from cpgbayes.analysis.kinds import table_by_kind
from cpgbayes.analysis.records import records_with_catch
from cpgbayes.analysis.space import fields_of, time_column
from cpgbayes.analysis.verdict.agreement import AGREES, DIFFERS
from cpgbayes.description.kinds import kinds_of
from cpgbayes.errors import InputError
from cpgbayes.findings import held_findings, note
from cpgbayes.inference.ep import diagnostics as ep
from cpgbayes.inference.nuts.diagnostics import ESS_FLOOR, R_HAT_LIMIT
from cpgbayes.reporting.blocks import Blocks, Facts, Paragraph, Remark, figure, remark, table
from cpgbayes.reporting.fitted_analysis import FittedAnalysis
from cpgbayes.reporting.notebook import table_of_priors
from cpgbayes.reporting.statements import chances_by_stratum, statements

_MOST_PLOTS = 4
_MOST_STEPS = 12
# Each step is a fit, and one with fields takes seconds to minutes.
_MOST_SPATIAL_STEPS = 5
_MOST_REFITTED = 2500
_MOST_LEVELS = 400


def opening(analysis: FittedAnalysis) -> Blocks:
    """The index, with each fit's interval."""
    if analysis.by is not None:
        design = False if analysis.design_index is None else analysis.design_index
        options = {"truth": analysis.truth, "design": design, **analysis.options}
        plot = plots.index(analysis.fits, analysis.by, **options)
        yield figure(plot, analysis.index.attrs["description"])


def verdict(analysis: FittedAnalysis) -> Blocks:
    """What the fits say and how far to trust them, in plain words."""
    yield from map(Paragraph, statements(analysis))
    if (chances := chances_by_stratum(analysis)) is not None:
        yield table(chances)
    if all(fit.converged for fit in analysis.fits):
        count = {1: "The fit", 2: "Both fits"}.get(len(analysis.fits), "All fits")
        yield Paragraph(f"{count} converged.")
    if len(analysis.fits) > 1:
        yield Paragraph(f"Unless marked, the numbers are from this fit: {analysis.main.label}.")
    yield from map(remark, analysis.findings)
    if analysis.comparison is not None:
        yield from _agreement(analysis.comparison, "parameter" if analysis.by is None else "index")
    elif analysis.posterior is None:
        message = (
            "The posterior was not sampled, so the quick intervals are unchecked. They are often "
            "too narrow where there are random effects or few catches."
        )
        advice = "To check them, fit by 'nuts' too, or by the quicker 'ep' if the model has it."
        yield remark(note("intervals-unchecked", message, advice))
    if analysis.resembles_data:
        yield Paragraph("Data simulated from the fit resemble the data, overall.")


def _agreement(comparison: pd.DataFrame, kind: str) -> Blocks:
    """Those sentences of `compare_uncertainty` that bear on one kind of its rows."""
    sentences = comparison.attrs["sentences"]
    agrees = comparison.attrs["verdict"] == AGREES and "size" not in sentences
    paragraphs = [["convergence", "judge", "size", kind]]
    if comparison.attrs["verdict"] == DIFFERS:
        paragraphs.append(["cause", "scarcity", "advice"])
    for keys in paragraphs:
        if paragraph := " ".join(sentences[key] for key in keys if key in sentences):
            yield Paragraph(paragraph) if agrees else Remark("note", paragraph)


def index_table(analysis: FittedAnalysis) -> Blocks:
    """The index as numbers, and against the raw catch rate."""
    if analysis.by is None:
        return
    caption = f"{analysis.main.label}, with 95% intervals. {_other_columns(analysis)}"
    yield table(analysis.index, f"{analysis.indices[0].meaning} {caption}")
    if analysis.is_positive_series:
        # The verdict has this index's doubts, which would come again in another scale's numbers.
        with held_findings():
            plot = plots.nominal(analysis.main, analysis.by, **analysis.options)
        caption = (
            "The index beside the raw catch rate, which is the total catch over the total effort. "
            "The gap between them is what the model puts down to where and how the fishing was "
            "done."
        )
        yield figure(plot, caption)


def design_index(analysis: FittedAnalysis) -> Blocks:
    """The survey's own estimate, which rests on no model."""
    if analysis.design_index is not None:
        yield table(analysis.design_index)
        if analysis.by is not None and analysis.indices[0].is_relative:
            yield Paragraph("In the first figure, it is multiplied to match the model's scale.")


def retrospective(analysis: FittedAnalysis) -> Blocks:
    """How the index changes as the last years are dropped."""
    if (peeled := analysis.retrospective) is not None:
        caption = "The index refitted without the last years. The band is the full fit's interval."
        yield figure(plots.retrospective(peeled), caption)
        yield table(peeled.peels)


def data(analysis: FittedAnalysis) -> Blocks:
    """Records and zeros, and who fished when."""
    fit = analysis.main
    yield Paragraph(f"{model_facts(fit.structure, {})['Data']}.")
    if analysis.by is not None:
        rates = fit.nominal(analysis.by)
        with_catch = table_by_kind(
            fit.structure, lambda part: records_with_catch(part, str(analysis.by)).to_frame()
        )
        rates.insert(1, "with_catch", with_catch.to_numpy()[:, 0])
        caption = rates.attrs["description"]
        if analysis.summed_columns:
            caption += f" A record is one {' and '.join(analysis.summed_columns)} of one tow."
        yield table(rates, caption)
        for group in analysis.groups[:2]:
            caption = (
                f"Records by {group} and {analysis.by}. The model can tell a change of {group} "
                f"from a change in the stock only if each {group} overlaps in time with others."
            )
            yield figure(plots.coverage(fit, analysis.by, group), caption)


def model(analysis: FittedAnalysis) -> Blocks:
    """The formulas and priors."""
    fit = analysis.main
    facts = model_facts(fit.structure, fit.specification.recipe.arguments)
    yield Facts({heading: fact for heading, fact in facts.items() if heading != "Data"})
    yield from priors(analysis)


def priors(analysis: FittedAnalysis) -> Blocks:
    """The priors, if any fit used them."""
    with_priors = next((fit for fit in analysis.fits if fit.result.uses_priors), None)
    if with_priors is not None:
        yield table_of_priors(with_priors.structure)


def parameters(analysis: FittedAnalysis) -> Blocks:
    """The estimates."""
    shown = analysis.summary.filter(regex=r"^(?!.*_(lower|upper)$)")
    yield table(shown, f"{analysis.main.label}, with 95% intervals. {_other_columns(analysis)}")


def comparison(analysis: FittedAnalysis) -> Blocks:
    """Where the quick fit and the posterior disagree."""
    if (rows := analysis.comparison) is None:
        return
    yield from map(Paragraph, rows.attrs["sentences"].values())
    caption = (
        "A quick 95% interval agrees if it holds at least 92% of the posterior, unless it holds "
        "over 99% and is a quarter too wide. An open circle needs more draws to tell."
    )
    yield figure(plots.comparison(rows[rows["kind"] == "parameter"]), caption)
    differs = rows["verdict"] == DIFFERS
    if differs.any():
        columns = ["quick_estimate", "posterior_estimate", "shift", "sd_ratio", "coverage", "cause"]
        differing = rows[differs].sort_values("coverage", kind="stable").filter(columns)
        caption = "Where they differ most. Coverage is the posterior's share in the quick interval."
        yield table(differing.head(15), caption)


def convergence(analysis: FittedAnalysis) -> Blocks:
    """The diagnostics of each posterior."""
    for fit in analysis.fits:
        if fit.result.has_chains:
            yield from _chains(fit)
        elif fit.result.has_draws:
            yield from _propagation(fit)


def _propagation(fit: Fitted) -> Blocks:
    info = fit.result.info
    yield Paragraph(
        "Expectation propagation (EP) replaces each record's likelihood by the Gaussian that fits "
        "it best over the record's whole uncertainty, and averages over the variances and the "
        "family's parameters. These checks say whether that can stand in for NUTS.",
    )
    facts = {
        "Draws": f"{info['draws']:,}, at {info['points']:,} values of those parameters",
        "Effective number of those values": f"{info['effective_points']:,.0f} "
        f"(should be at least {min(ep.FEWEST_EFFECTIVE_POINTS, info['points'])})",
        "Sweeps that did not settle": f"{info['unsettled_share']:.0%} "
        f"(should be at most {ep.MOST_UNSETTLED:.0%})",
        "Updates skipped": f"{info['skipped']:,} (should be none)",
        "Largest skewness of a coefficient": f"{info['largest_skewness']:.2f} "
        f"(should be at most {ep.MOST_SKEWNESS})",
        "Likely bias of the variances": f"{info['variance_bias']:.2f} standard errors "
        f"(should be at most {ep.MOST_VARIANCE_BIAS})",
    }
    yield Facts(facts)


def _chains(fit: Fitted) -> Blocks:
    info = fit.result.info
    summary = fit.summary()
    facts = {
        "Draws": f"{info['chains']} chains of {info['draws']:,}",
        "Divergences": f"{info['divergences']:,}",
        "Largest R-hat": f"{summary['r_hat'].max():.3f} (should be at most {R_HAT_LIMIT})",
        "Smallest bulk ESS": f"{summary['ess_bulk'].min():,.0f} (should be at least {ESS_FLOOR})",
    }
    yield Facts(facts)
    caption = (
        "The parameters that mixed worst. Chains should overlap; if they do not, the intervals "
        "cannot be trusted until they have more draws."
    )
    yield figure(plots.convergence(fit), caption)


def residuals(analysis: FittedAnalysis) -> Blocks:
    """Quantile and deviance residuals, and a rootogram of counts."""
    fit = analysis.main
    caption = (
        "Randomised quantile residuals, at one draw of any random effects: standard normal at "
        "every fitted value if the model is right. The red line is their running mean. Points that "
        "leave the band call for another family, and a line that bends for a missing term."
    )
    yield figure(plots.residuals(fit), caption)
    caption = (
        "Deviance residuals need not be normal, but should look like the simulated ones. If they "
        "are more spread out, the model understates how much catches vary."
    )
    yield figure(plots.envelope(fit, "deviance"), caption)
    if kinds_with_counts(fit.structure):
        caption = (
            "How often each count was seen, hung from how often the model expects it. A bar that "
            "ends below the grey band is a count that is too common for this family."
        )
        yield figure(plots.rootogram(fit), caption)


def predictive(analysis: FittedAnalysis) -> Blocks:
    """The data against replicates, for each kind of record."""
    structure = analysis.main.structure
    for label in [kind.kind.label for kind in kinds_of(structure)]:
        yield from _predictive(analysis, label, f"For {structure.family.kind_column} {label}. ")
    if structure.family.kind_column is None:
        yield from _predictive(analysis, None, "")


def _predictive(analysis: FittedAnalysis, only: str | None, opening: str) -> Blocks:
    fit = analysis.main
    caption = (
        "The data (blue) against data simulated from the fit (orange). Where blue leaves orange, "
        "the family misdescribes the catches, and the intervals may be too narrow or too wide."
    )
    yield figure(plots.predictive(fit, only=only), opening + caption)
    yield table(fit.predictive_check(only=only))
    for name in [name for name in (analysis.by, *analysis.groups[:1]) if name is not None]:
        if fit.structure.table[name].nunique() <= _MOST_LEVELS:
            caption = (
                f"The data against simulated data, for each {name}. Chance alone puts about one "
                "value in twenty outside; many more call for a term that varies with it."
            )
            yield figure(plots.predictive(fit, name, only=only), opening + caption)


def random_effects(analysis: FittedAnalysis) -> Blocks:
    """The effects' normality and intervals, and stratum-by-year effects over time."""
    fit = analysis.main
    terms = [term for term in fit.structure.terms if term.is_exchangeable]
    if terms:
        caption = (
            "The model takes each term's effects to be normal, so they should follow the line. One "
            "that lies far off it inflates the term's spread; check that level's records."
        )
        yield figure(plots.random_effects(fit), caption)
    for term in terms:
        if analysis.by in term.variables and len(term.variables) > 1:
            caption = (
                f"Effects of {term.name}; gaps are cells with no records. They are taken "
                "to be independent, so a line that trends is a change that the index leaves out."
            )
            yield figure(plots.cell_effects(fit, str(analysis.by), term.effect_names[0]), caption)


def covariate_effects(analysis: FittedAnalysis) -> Blocks:
    """The fitted curve of each numeric covariate."""
    for name in _numeric_covariates(analysis):
        caption = (
            f"The expected {analysis.main.structure.response} against {name}. Other numbers, "
            "effort too, are at their means, and factors at their commonest level."
        )
        yield figure(plots.effect(analysis.fits, name, **analysis.kind_options), caption)


def influence(analysis: FittedAnalysis) -> Blocks:
    """What standardising changed: influence, CDI and step plots."""
    fit = analysis.main
    by = analysis.by
    # The terms of an age are not standardised away, but summed.
    if by is None or analysis.summed_columns:
        return
    influences = fit.influence(by)
    overall = influences.attrs["overall"]
    if not overall:
        return
    caption = influences.attrs["description"]
    if time_column(fit.structure) == by:
        caption += " The fields that change with it stay in an index over a grid."
    yield figure(plots.influence(fit, by), caption)

    # A CDI plot needs a term with a few coefficients that stay the same from year to year.
    spatial = {term.whole_label for term in fields_of(fit.structure)}
    simple = [name for name in overall if name not in spatial and not _interacts_with(name, by)]
    for name in sorted(simple, key=lambda name: -overall[name])[:_MOST_PLOTS]:
        caption = (
            f"How {name} moves the catch rate: its effects, how the records are spread over it in "
            f"each {by}, and the influence that follows. Above 1, fishing favoured its better "
            f"values, and standardising lowers that {by}."
        )
        yield figure(plots.cdi(fit, by, name), caption)
    if fit.structure.added is not None:
        return  # the steps are refits
    if spatial and (fit.structure.size > _MOST_REFITTED or not analysis.grid_options):
        yield Paragraph("For the index as each term is added, use step_indices with a grid.")
    elif len(overall) <= (_MOST_SPATIAL_STEPS if spatial else _MOST_STEPS):
        caption = (
            "The index by maximum likelihood, refitted as each term is added. A term that changes "
            "the trend is one on which the answer rests."
        )
        yield figure(
            plots.steps(step_indices(fit.specification, by, **analysis.common_grid)), caption
        )


def rivals(analysis: FittedAnalysis) -> Blocks:
    """Other models of the same data."""
    if not analysis.rivals:
        return
    method = next(iter(analysis.rivals.values())).method
    fits = {"This model": analysis.by_method(method) or analysis.main, **analysis.rivals}
    comparable = {}
    for name, fit in fits.items():
        yield Facts(model_facts(fit.structure, fit.specification.recipe.arguments), name)
        for finding in fit.check() if name in analysis.rivals else ():
            yield remark(finding.prefixed(f"{name}: "))
        try:
            check_comparable({"This model": analysis.main, name: fit})
            comparable[name] = fit
        except InputError as error:
            yield remark(note("rival-not-comparable", str(error), rival=name))
    if analysis.by is not None:
        where = "over the grid" if analysis.grid_options else "at its own reference values"
        plot = plots.index(fits, analysis.by, relative="geometric", **analysis.common_grid)
        yield figure(plot, f"Each model's index {where}, over its geometric mean.")
    for name in _numeric_covariates(analysis)[:1] if len(comparable) > 1 else ():
        yield figure(plots.effect(comparable, name), f"The effect of {name} in each model.")
        yield figure(plots.mean_variance(comparable, name), "The variance that each model implies.")
    yield figure(plots.residuals(fits), "Quantile residuals of each model.")
    if len(comparable) > 1:
        yield table(compare(comparable))


def provenance(analysis: FittedAnalysis) -> Blocks:
    """What it takes to repeat the fits."""
    facts = {}
    for fit in analysis.fits:
        info = fit.result.info
        versions = ", ".join(f"{name} {number}" for name, number in info["versions"].items())
        facts[fit.label] = f"Seed {fit.seed}; {versions}"
    yield Facts(facts)


def _interacts_with(term: str, column: str) -> bool:
    """Say whether a term, such as ``1|stratum:year``, has a column among its factors."""
    return column in term.rpartition("|")[2].split(":")


def _numeric_covariates(analysis: FittedAnalysis) -> list[str]:
    structure = analysis.main.structure
    names = [name for name in covariates(structure) if not is_factor(structure, name)]
    return [name for name in names if name != analysis.by][:_MOST_PLOTS]


def _other_columns(analysis: FittedAnalysis) -> str:
    return " ".join(f"Columns headed {fit.method}_: {fit.label}." for fit in analysis.fits[1:])
