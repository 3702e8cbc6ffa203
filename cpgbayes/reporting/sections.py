"""The sections of a report. Each yields its blocks, or nothing where it does not apply."""

from collections.abc import Iterator

import pandas as pd

from cpgbayes import plots
from cpgbayes.analysis.comparison.comparable import check_comparable
from cpgbayes.analysis.comparison.ranking import compare
from cpgbayes.analysis.comparison.steps import step_indices
from cpgbayes.analysis.describe import model_facts, prior_lines
from cpgbayes.analysis.fitted import Fitted
from cpgbayes.analysis.indices.cells import covariates, is_factor
from cpgbayes.analysis.records import records_with_catch
from cpgbayes.analysis.space import fields_of, time_column
from cpgbayes.errors import InputError
from cpgbayes.inference.ep import diagnostics as ep
from cpgbayes.inference.nuts.diagnostics import ESS_FLOOR, R_HAT_LIMIT
from cpgbayes.reporting.blocks import Block, figure, table
from cpgbayes.reporting.subject import Subject

Blocks = Iterator[Block]

_MOST_PLOTS = 4
_MOST_STEPS = 12
# Each step is a fit, and one with fields takes seconds to minutes.
_MOST_SPATIAL_STEPS = 5
_MOST_REFITTED = 2500
_MOST_LEVELS = 400


def opening(subject: Subject) -> Blocks:
    """The index, with each fit's interval."""
    if subject.by is not None:
        design = False if subject.design_index is None else subject.design_index
        options = {"truth": subject.truth, "design": design, **subject.options}
        plot = plots.index(subject.fits, subject.by, **options)
        yield figure(plot, subject.index.attrs["description"])


def verdict(subject: Subject) -> Blocks:
    """What the fits say and how far to trust them, in plain words."""
    yield from (Block("text", text) for text in (subject.change, subject.recovery) if text)
    if all(fit.converged for fit in subject.fits):
        count = {1: "The fit", 2: "Both fits"}.get(len(subject.fits), "All fits")
        yield Block("text", f"{count} converged.")
    if len(subject.fits) > 1:
        yield Block("text", f"Unless marked, the numbers are from this fit: {subject.main.label}.")
    for finding in subject.findings:
        yield Block(finding.severity, str(finding))
    if subject.comparison is not None:
        rows, kind = subject.comparison, "parameter" if subject.by is None else "index"
        sentences = rows.attrs["sentences"]
        agrees = rows.loc[rows["kind"] == kind, "agrees"].all()
        paragraphs = [["convergence", "judge", "size", kind]]
        if not agrees:
            paragraphs.append(["cause", "scarcity", "advice"])
        for keys in paragraphs:
            if text := " ".join(sentences[key] for key in keys if key in sentences):
                yield Block("text" if agrees else "note", text)
    elif subject.posterior is None:
        yield Block("note", "The posterior was not sampled, so the quick intervals are unchecked.")
    if subject.resembles_data:
        yield Block("text", "Data simulated from the fit resemble the data, overall.")


def index_table(subject: Subject) -> Blocks:
    """The index as numbers, and against the raw catch rate."""
    if subject.by is None:
        return
    caption = f"{subject.main.label}, with 95% intervals. {_others(subject)}"
    yield table(subject.index, f"{subject.indices[0].meaning} {caption}")
    if subject.is_positive_series:
        plot = plots.nominal(subject.main, subject.by, **subject.options)
        yield figure(plot, "The nominal series is the total catch over the total effort.")


def design_index(subject: Subject) -> Blocks:
    """The survey's own estimate, which rests on no model."""
    if subject.design_index is not None:
        yield table(subject.design_index)
        if subject.by is not None and subject.indices[0].is_relative:
            yield Block("text", "In the first figure, it is multiplied to match the model's scale.")


def retrospective(subject: Subject) -> Blocks:
    """How the index changes as the last years are dropped."""
    if (peeled := subject.retrospective) is not None:
        caption = "The index refitted without the last years. The band is the full fit's interval."
        yield figure(plots.retrospective(peeled), caption)
        yield table(peeled.peels)


def data(subject: Subject) -> Blocks:
    """Records and zeros, and who fished when."""
    fit = subject.main
    yield Block("text", f"{model_facts(fit.structure, {})['Data']}.")
    if subject.by is not None:
        rates = fit.nominal(subject.by)
        rates.insert(1, "with_catch", records_with_catch(fit.structure, subject.by))
        yield table(rates)
        for group in subject.groups[:2]:
            caption = (
                f"Records by {group} and {subject.by}. Overlap is what separates their effects."
            )
            yield figure(plots.coverage(fit, subject.by, group), caption)


def model(subject: Subject) -> Blocks:
    """The formulas and priors."""
    fit = subject.main
    facts = model_facts(fit.structure, fit.specification.recipe.arguments)
    yield Block("facts", content={name: text for name, text in facts.items() if name != "Data"})
    with_priors = next((x for x in subject.fits if x.result.uses_priors), None)
    if with_priors is not None:
        priors = pd.DataFrame(prior_lines(with_priors.structure), columns=["parameter", "prior"])
        caption = "Priors. A centered prior applies at the average covariates and response."
        yield table(priors.set_index("parameter"), caption)


def parameters(subject: Subject) -> Blocks:
    """The estimates."""
    shown = subject.summary.filter(regex=r"^(?!.*_(lower|upper)$)")
    yield table(shown, f"{subject.main.label}, with 95% intervals. {_others(subject)}")


def comparison(subject: Subject) -> Blocks:
    """Where the quick fit and the posterior disagree."""
    if (rows := subject.comparison) is None:
        return
    yield from (Block("text", sentence) for sentence in rows.attrs["sentences"].values())
    caption = (
        "The fits agree where the estimates are within half a posterior standard deviation and the "
        "ratio of standard errors is in the grey band, allowing for Monte Carlo error."
    )
    yield figure(plots.comparison(rows[rows["kind"] == "parameter"]), caption)
    if not rows["agrees"].all():
        columns = ["quick_estimate", "posterior_estimate", "shift", "sd_ratio", "coverage", "cause"]
        differing = rows[~rows["agrees"]].sort_values("coverage", kind="stable").filter(columns)
        caption = "Where they differ most. Coverage is the posterior's share in the quick interval."
        yield table(differing.head(15), caption)


def convergence(subject: Subject) -> Blocks:
    """The diagnostics of each posterior."""
    for fit in subject.fits:
        if fit.result.has_chains:
            yield from _chains(fit)
        elif fit.result.has_draws:
            yield from _propagation(fit)


def _propagation(fit: Fitted) -> Blocks:
    info = fit.result.info
    yield Block(
        "text",
        "Expectation propagation (EP) replaces each record's likelihood by the Gaussian that fits "
        "it best over the record's whole uncertainty, and averages over the variances and the "
        "family's parameters. These checks say whether that can stand in for NUTS.",
    )
    facts = {
        "Draws": f"{info['draws']:,}, at {info['points']:,} values of those parameters",
        "Their weights are worth": f"{info['effective_points']:,.0f} even ones "
        f"(should be at least {min(ep.FEWEST_EFFECTIVE_POINTS, info['points'])})",
        "Sweeps that did not settle": f"{info['unsettled_share']:.0%} "
        f"(should be at most {ep.MOST_UNSETTLED:.0%})",
        "Updates skipped": f"{info['skipped']:,} (should be none)",
        "Largest skewness of a coefficient": f"{info['largest_skewness']:.2f} "
        f"(should be at most {ep.MOST_SKEWNESS})",
        "Likely bias of the variances": f"{info['variance_bias']:.2f} standard errors "
        f"(should be at most {ep.MOST_VARIANCE_BIAS})",
    }
    yield Block("facts", content=facts)


def _chains(fit: Fitted) -> Blocks:
    info, summary = fit.result.info, fit.summary()
    facts = {
        "Draws": f"{info['chains']} chains of {info['draws']:,}",
        "Divergences": f"{info['divergences']:,}",
        "Largest R-hat": f"{summary['r_hat'].max():.3f} (should be at most {R_HAT_LIMIT})",
        "Smallest bulk ESS": f"{summary['ess_bulk'].min():,.0f} (should be at least {ESS_FLOOR})",
    }
    yield Block("facts", content=facts)
    yield figure(plots.convergence(fit), "The parameters that mixed worst. Chains should overlap.")


def residuals(subject: Subject) -> Blocks:
    """Quantile and deviance residuals, and a rootogram of counts."""
    fit = subject.main
    caption = (
        "Randomised quantile residuals, at one draw of any random effects: standard normal at "
        "every fitted value if the model is right. The red line is their running mean."
    )
    yield figure(plots.residuals(fit), caption)
    caption = "Deviance residuals need not be normal, but should look like the simulated ones."
    yield figure(plots.envelope(fit, "deviance"), caption)
    if "count" in fit.structure.family.measure:
        yield figure(plots.rootogram(fit), "A rootogram. Bars that end near zero are well fitted.")


def predictive(subject: Subject) -> Blocks:
    """The data against replicates."""
    fit = subject.main
    yield figure(plots.predictive(fit), "The data (blue) against data simulated from the fit.")
    yield table(subject.check)
    for name in [name for name in (subject.by, *subject.groups[:1]) if name is not None]:
        if fit.structure.table[name].nunique() <= _MOST_LEVELS:
            caption = f"By {name}. Chance alone puts about one value in twenty outside."
            yield figure(plots.predictive(fit, name), caption)


def random_effects(subject: Subject) -> Blocks:
    """The effects' normality and intervals, and stratum-by-year effects over time."""
    fit = subject.main
    terms = [term for term in fit.structure.terms if term.is_exchangeable]
    if terms:
        caption = (
            "The model takes each term's effects to be normal, so they should follow the line."
        )
        yield figure(plots.random_effects(fit), caption)
    for term in terms:
        if subject.by in term.variables and len(term.variables) > 1:
            caption = (
                f"Effects of {term.name}; gaps are cells with no records. They are taken "
                "to be independent, so a line that trends is a change that the index leaves out."
            )
            yield figure(plots.cell_effects(fit, str(subject.by), term.effect_names[0]), caption)


def covariate_effects(subject: Subject) -> Blocks:
    """The fitted curve of each numeric covariate."""
    for name in _curved(subject):
        caption = "Other numbers, effort too, are at their means, and factors at their commonest."
        yield figure(plots.effect(subject.fits, name), caption)


def influence(subject: Subject) -> Blocks:
    """What standardising changed: influence, CDI and step plots."""
    fit, by = subject.main, subject.by
    if by is None:
        return
    said = fit.influence(by).attrs
    if not (overall := said["overall"]):
        return
    caption = said["description"]
    if time_column(fit.structure) == by:
        caption += " The fields that change with it stay in an index over a grid."
    yield figure(plots.influence(fit, by), caption)
    simple = [name for name in overall if by not in name.rpartition("|")[2].split(":")]
    spatial = {term.whole_label for term in fields_of(fit.structure)}
    simple = [name for name in simple if name not in spatial]
    for name in sorted(simple, key=lambda name: -overall[name])[:_MOST_PLOTS]:
        yield figure(
            plots.cdi(fit, by, name), f"Coefficients, distribution and influence of {name}."
        )
    if spatial and (fit.structure.size > _MOST_REFITTED or not subject.over_grid):
        yield Block("text", "For the index as each term is added, use step_indices with a grid.")
    elif len(overall) <= (_MOST_SPATIAL_STEPS if spatial else _MOST_STEPS):
        caption = "The index by maximum likelihood, refitted as each term is added."
        yield figure(
            plots.steps(step_indices(fit.specification, by, **subject.common_grid)), caption
        )


def rivals(subject: Subject) -> Blocks:
    """Other models of the same data."""
    if not subject.rivals:
        return
    method = next(iter(subject.rivals.values())).method
    fits = {"This model": subject.by_method(method) or subject.main, **subject.rivals}
    alike = {}
    for name, fit in fits.items():
        yield Block("facts", name, model_facts(fit.structure, fit.specification.recipe.arguments))
        for finding in fit.check() if name in subject.rivals else ():
            yield Block(finding.severity, f"{name}: {finding}")
        try:
            check_comparable({"This model": subject.main, name: fit})
            alike[name] = fit
        except InputError as error:
            yield Block("note", str(error))
    if subject.by is not None:
        where = "over the grid" if subject.over_grid else "at its own reference values"
        plot = plots.index(fits, subject.by, relative="geometric", **subject.common_grid)
        yield figure(plot, f"Each model's index {where}, over its geometric mean.")
    for name in _curved(subject)[:1] if len(alike) > 1 else ():
        yield figure(plots.effect(alike, name), f"The effect of {name} in each model.")
        yield figure(plots.mean_variance(alike, name), "The variance that each model implies.")
    yield figure(plots.residuals(fits), "Quantile residuals of each model.")
    if len(alike) > 1:
        yield table(compare(alike))


def provenance(subject: Subject) -> Blocks:
    """What it takes to repeat the fits."""
    facts = {}
    for fit in subject.fits:
        info = fit.result.info
        versions = ", ".join(f"{name} {number}" for name, number in info["versions"].items())
        facts[fit.label] = f"Seed {fit.seed}; {versions}"
    yield Block("facts", content=facts)


def _curved(subject: Subject) -> list[str]:
    structure = subject.main.structure
    names = [name for name in covariates(structure) if not is_factor(structure, name)]
    return [name for name in names if name != subject.by][:_MOST_PLOTS]


def _others(subject: Subject) -> str:
    return " ".join(f"Columns headed {fit.method}_: {fit.label}." for fit in subject.fits[1:])
