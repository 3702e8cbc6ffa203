"""Every sentence under an index's table, made last from its plan and its doubts."""

from collections.abc import Sequence
from functools import singledispatch

import pandas as pd

from cpgbayes.analysis.describe import name_labels
from cpgbayes.analysis.indices import doubts
from cpgbayes.analysis.indices.cells import Cells, Follower, least_catch
from cpgbayes.analysis.indices.plan import IndexPlan, term_names
from cpgbayes.errors import listing, name_rows
from cpgbayes.findings import Finding, note, warning
from cpgbayes.formulas.factors import level_label

_CURVES = {1: "a straight line", 2: "a quadratic", 3: "a cubic"}
# A grid that leaves out more than this share of the tows is not of the whole survey.
_TOWS_OUTSIDE = 0.05
_MOST_ROWS_KEPT = 100
FROM_PRIORS = "It is drawn from the priors alone, and each estimate is a median."


def meaning(plan: IndexPlan, is_corrected: bool, tows_outside: float = 0.0) -> str:
    """Say what an index is: what was summed, held, guessed, counted and left out."""
    cells = plan.cells
    sentences = [_what_was_summed(plan)]
    if plan.structure.family.is_of_chances:
        sentences.append("A chance levels off as a stock grows, so this is no index of abundance")
    if tows_outside > _TOWS_OUTSIDE:
        sentences.append(f"The grid leaves out the ground of {tows_outside:.0%} of the tows")
    if cells.level_column not in (None, cells.by):
        sentences.append(
            f"The grid's column {cells.level_column} is taken to give each cell's {cells.by}: a "
            f"guess from its values, so add a column {cells.by} if that is wrong"
        )
    sentences += map(_what_follows, cells.followers)
    if plan.counted:
        sentence = f"Includes the effects of {listing(term_names(plan.counted), most=20)}"
        if is_corrected:
            sentence += ", bias-corrected"
        if is_corrected and plan.bias_correct == "epsilon":
            sentence += " by the epsilon method"
        sentences.append(sentence)
    left_out = listing(term_names(plan.left_out), most=20)
    if left_out and plan.averages:
        sentences.append(f"Averaged over the effects of {left_out} (population-average)")
    elif left_out:
        sentences.append(f"With the effects of {left_out} at zero, as for a typical level")
    if len(plan.unsurveyed):
        unsurveyed = name_labels(plan.unsurveyed)
        sentences.append(f"There are no data for {unsurveyed}: those are predictions")
    return ". ".join(sentences) + "."


def composition_meaning(plan: IndexPlan, columns: Sequence[str], of_totals: str) -> str:
    """Say what a composition is, given the `meaning` of its totals."""
    return (
        f"The share of each {' and '.join(columns)} in the total of its {plan.cells.by}, with the "
        f"size of a multinomial sample that would be as precise. The totals: {of_totals}"
    )


def _what_was_summed(plan: IndexPlan) -> str:
    structure = plan.structure
    cells = plan.cells
    zeros = ", zeros included," if least_catch(structure) else ""
    what = f"Expected {(plan.kind or structure).response}{zeros}"
    if structure.family.is_of_chances:
        what = f"The chance of a success in one trial of {structure.response},"
    elif plan.kind is not None and plan.kind.kind.has_trials:
        what = f"Expected number of animals met in one trial of {plan.kind.response}, not a chance,"
    parts = [f"{what} by {cells.by}", _effort(plan), _scope(cells)]
    series_by = [] if cells.strata is None else list(map(str, cells.strata.names))
    summed = [] if cells.categories is None else cells.categories.columns
    summed = [name for name in summed if name not in series_by]
    if summed:
        parts.append(f"added up over every {' and '.join(summed)}")
    if series_by:
        parts.append(f"in each {' and '.join(series_by)}")
    if cells.held:
        values = [f"{name} = {_value(value)}" for name, value in cells.held.items()]
        parts.append(f"at {', '.join(values)}")
    return ", ".join(filter(None, parts))


def _effort(plan: IndexPlan) -> str:
    structure = plan.structure
    texts = (text for design in structure.designs for text in design.formula.offset_terms)
    offsets = listing(dict.fromkeys(texts))
    match plan.effort.kind:
        case "given":
            return "for the effort given"
        case "typical offset":
            return f"at a typical {offsets or structure.precision}"
        case "typical":
            return (
                f"per unit of effort at a typical effort of {plan.effort.amount:.5g} (where "
                f"{offsets} is at its mean; this model's catch is not proportional to effort)"
            )
    return f"for one unit of effort (where {offsets} is 0)" if offsets else ""


def _scope(cells: Cells) -> str:
    copies = 1 if cells.categories is None else len(cells.categories.labels)
    size = len(cells.table) // copies
    count = size
    if cells.kind == "areas":
        return f"summed over {count} levels of {cells.table.columns[0]} times their areas"
    if cells.kind == "reference":
        return ""
    each = ""
    if cells.own_level is not None:
        count = round(count / len(cells.levels))
        is_even = count * len(cells.levels) == size
        each = f" in each {cells.by}" if is_even else f" in the average {cells.by}"
    scope = f"summed over {count:,} grid cells{each}"
    if cells.area_column is None:
        return scope
    area = cells.areas().sum(axis=0).mean() / copies
    return f"{scope} times {cells.area_column} ({area:,.7g} in all)"


def _what_follows(follower: Follower) -> str:
    sources = " and ".join(follower.sources)
    if follower.degree is None:
        evidence = f"has one value in each {sources}"
    else:
        evidence = f"is {_CURVES[follower.degree]} in {sources}"
    return (
        f"The column {follower.name} follows {sources}: a guess from the data, where it "
        f"{evidence}, so set it in `at` or the grid if that is wrong"
    )


def _value(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else level_label(value)


def _span(ends: tuple[float, float]) -> str:
    lowest, highest = ends
    return f"{lowest:.5g}" if lowest == highest else f"{lowest:.5g} to {highest:.5g}"


def _rows(labels: pd.Index) -> str:
    return name_rows(labels.unique().tolist())


def _details(doubt: doubts.Doubt) -> dict[str, object]:
    """Return a doubt's names and numbers, with only the first rows of what may be a large grid."""
    details = dict(vars(doubt))
    if "rows" in details:
        details["rows"] = details["rows"].unique()[:_MOST_ROWS_KEPT]
    return details


@singledispatch
def finding(doubt: doubts.Doubt) -> Finding:
    """Say what is wrong, what it does to the index, and what to do."""
    raise NotImplementedError(f"There are no words for {type(doubt).__name__}.")


@finding.register
def _trend(doubt: doubts.Trend) -> Finding:
    message = f"{doubt.by} is a number in the formula, not C({doubt.by}), so this index is a trend."
    return note("trend", message, **_details(doubt))


@finding.register
def _fields_left_out(doubt: doubts.FieldsLeftOut) -> Finding:
    message = (
        f"This index leaves out the spatial fields ({listing(doubt.fields)}), so it is no total "
        "over the survey's area."
    )
    advice = f"For that, give a grid of cells with {' and '.join(doubt.lacking)}."
    return note("fields-left-out", message, advice, **_details(doubt))


@finding.register
def _near_miss(doubt: doubts.NearMiss) -> Finding:
    fates = {
        "index": f"every row is summed in every {doubt.name}",
        "covariate": "it is held at one value",
        "grouping": "its random effects are left out",
    }
    message = f"The grid has no column {doubt.name!r}, so {fates[doubt.role]}."
    advice = f"It has {doubt.alike!r}: if that is the same thing in the same unit, rename it."
    return note("grid-column-missing", message, advice, **_details(doubt))


@finding.register
def _unused_effort(doubt: doubts.UnusedEffort) -> Finding:
    message = f"The grid's {listing(doubt.columns)} is not used: every cell has the same effort."
    advice = (
        f"For another effort than one unit, give at={{{doubt.columns[0]!r}: ...}}. If the column "
        "holds the cells' areas, name it in `weights`. Otherwise drop it from the grid."
    )
    return note("grid-effort-unused", message, advice, **_details(doubt))


@finding.register
def _may_follow(doubt: doubts.MayFollow) -> Finding:
    name = doubt.name
    fact = f"{name} has one value in each {' and '.join(doubt.sources)}"
    if doubt.is_followed:
        message = f"{fact}, so the index follows it and includes its effect."
        advice = (
            "That is right for a period or a regime. If it describes the fishing, as a vessel or "
            f"a gear does, hold it still with at={{{name!r}: ...}}."
        )
    else:
        message = f"{fact}, but that may be an accident, so the index does not follow it."
        advice = (
            f"If it should, give a `grid` with the columns {listing(doubt.sources)} and {name}; "
            "if not, set it in `at`."
        )
    return note("may-follow", message, advice, **_details(doubt))


@finding.register
def _remark(doubt: doubts.Remark) -> Finding:
    remark = doubt.finding
    if remark.topic == "mesh":  # such as cells on land, which no guard judges
        return remark
    if remark.code == "follower-unknown":  # nor do they judge a value that was made up
        return remark
    # The guards judge whether it matters to the index, so here it is only a note.
    statement = Finding("note", "meaning", remark.message, remark.advice)
    return statement.coded(remark.code, remark.details)


@finding.register
def _repeated_ground(doubt: doubts.RepeatedGround) -> Finding:
    amount = f"{doubt.times:.3g} times" if doubt.times >= 1.5 else f"{doubt.times - 1:.2%}"
    message = (
        f"The grid has some cells more than once ({_rows(doubt.rows)}), so a sum over it counts "
        f"the same ground again and its area is {amount} too large."
    )
    advice = "Keep one row for each cell, as with grid.drop_duplicates()."
    if doubt.differing:
        advice = (
            f"The repeats differ in {listing(doubt.differing)}. If that is the year, give it the "
            "name and the values that the index's column has in the data. Otherwise keep one of "
            f"its values, or ask for a series for each with stratum={doubt.differing[0]!r}. If "
            f"they are parts of one catch, as ages are, say sum_over={doubt.differing[0]!r}."
        )
    return warning("ground-repeated", message, advice, **_details(doubt))


@finding.register
def _oversized_cells(doubt: doubts.OversizedCells) -> Finding:
    message = (
        f"In {_rows(doubt.rows)} of the grid the area is up to {doubt.area:.5g}, where most cells "
        f"have {doubt.usual:.5g} or less. There is no room for so much between their neighbours, "
        "so the index counts that ground many times."
    )
    advice = "Look for a missing-value code or another unit among the areas."
    return warning("cells-oversized", message, advice, **_details(doubt))


@finding.register
def _unequal_ground(doubt: doubts.UnequalGround) -> Finding:
    by = doubt.labels.names[-1]
    message = (
        f"The grid's area differs between one {by} and another: in {name_labels(doubt.labels)} it "
        f"lacks up to {100 * (1 - doubt.least):.3g}% of the ground that it has otherwise. The "
        "index then changes with the area as well as with the stock."
    )
    advice = f"Give every {by} the same cells: fill in those that are missing, or drop them in all."
    return warning("ground-unequal", message, advice, **_details(doubt))


@finding.register
def _conflicting_levels(doubt: doubts.ConflictingLevels) -> Finding:
    message = (
        f"In the data {doubt.column} is a copy of {doubt.by}, but in {_rows(doubt.rows)} of the "
        "grid they differ, so the index mixes the effects of different years."
    )
    return warning(
        "years-conflict", message, f"Drop {doubt.column} from the grid.", **_details(doubt)
    )


@finding.register
def _undetermined(doubt: doubts.Undetermined) -> Finding:
    name = doubt.covariate
    values = f"{name} is {_span(doubt.in_cells)}"
    in_data = f"The data have {name} from {_span(doubt.in_data)}"
    if doubt.in_data[0] <= doubt.in_cells[1] and doubt.in_cells[0] <= doubt.in_data[1]:
        in_data += ", but few catches near such values, in that year or in all"
    if len(doubt.rows) == 0:
        message = (
            f"In {name_labels(doubt.labels)} the index is taken where {values}, and the data do "
            f"not determine its effect there, so the index may be far off. {in_data}."
        )
        advice = "Check its unit and sign, or choose a value that was sampled well."
        return warning("undetermined", message, advice, **_details(doubt))
    message = (
        f"In {name_labels(doubt.labels)} up to {doubt.share:.0%} of the index, and "
        f"{doubt.area_share:.1%} of the area, is in cells where the data do not determine "
        f"the effect of {name}, so the index may be far off. They are {_rows(doubt.rows)} of the "
        f"grid; in those that give most, {values}. {in_data}."
    )
    advice = (
        "Check its unit, its sign and any missing-value code. If they are right, drop those "
        f"cells, clip {name} to the range of the catches, or give it a simpler curve."
    )
    return warning("undetermined", message, advice, **_details(doubt))


@finding.register
def _implausible_values(doubt: doubts.ImplausibleValues) -> Finding:
    values = _span((min(doubt.values), max(doubt.values)))
    fact = f"In {_rows(doubt.rows)} of the {doubt.where}, {doubt.column} is {values}"
    if doubt.where == "grid":
        message = (
            f"{fact}, where the data have {_span(doubt.others)}. That looks like a missing-value "
            "code, or a wrong unit or sign, and what those cells add to the index means nothing."
        )
        return warning(
            "implausible-grid-values",
            message,
            "Correct them, or drop those cells.",
            **_details(doubt),
        )
    message = (
        f"{fact}, where the other rows have {_span(doubt.others)}. That looks like a missing-value "
        "code, but the model took it for a measurement, which can bend the whole index."
    )
    advice = "If it is one, leave those values empty, or use read_table's `missing`, and refit."
    return warning("implausible-values", message, advice, **_details(doubt))


@finding.register
def _grid_disagrees(doubt: doubts.GridDisagrees) -> Finding:
    name = doubt.covariate
    message = (
        f"The grid's {name} is not the tows': at {doubt.share:.0%} of them it is typically "
        f"{doubt.in_grid:.4g} in the nearest cell, where the tow has {doubt.at_tows:.4g}. The "
        f"index then applies the effect of {name} to the wrong places."
    )
    advice = f"Give {name} the same unit, sign and scaling in the grid as in the data."
    return warning("grid-disagrees", message, advice, **_details(doubt))


@finding.register
def _grid_rescaled(doubt: doubts.GridRescaled) -> Finding:
    name = doubt.covariate
    message = (
        f"The grid's {name} is about {doubt.ratio:.3g} times the data's, at its low end and at its "
        f"high end. If it is in another unit, the index applies the effect of {name} wrongly."
    )
    advice = f"Give {name} the same unit, sign and scaling in the grid as in the data."
    return warning("grid-rescaled", message, advice, **_details(doubt))


@finding.register
def _not_estimable(doubt: doubts.NotEstimable) -> Finding:
    message = (
        f"In {name_labels(doubt.labels)} the index is not estimable: up to {doubt.share:.0%} of it "
        "or of its area is for a combination of values that no record has. The dropped "
        f"coefficients ({listing(doubt.coefficients)}) are taken as zero there, so the estimate "
        "and its error are arbitrary."
    )
    advice = (
        "Do not use those values. Add the records if they were zeros, merge the rare levels, or "
        "make the interaction a random term. A gear that changed along with the year cannot be "
        "told from it."
    )
    return warning("not-estimable", message, advice, **_details(doubt))


@finding.register
def _far_from_tows(doubt: doubts.FarFromTows) -> Finding:
    message = (
        f"In {name_labels(doubt.labels)} most of the index (up to {doubt.share:.0%}) comes from "
        f"cells over {doubt.distance:.3g} from any tow, where the data say little about the fields."
    )
    advice = (
        "Trim the grid to the area surveyed, or give those cells a stratum of their own. "
        "plots.map(fit, grid, kind='cv') shows where they are."
    )
    return warning("far-from-tows", message, advice, **_details(doubt))


@finding.register
def _overcorrected(doubt: doubts.Overcorrected) -> Finding:
    message = (
        f"In {name_labels(doubt.labels)} much of the index comes from cells so uncertain that the "
        f"bias correction multiplies them by over {doubt.factor:g}, so it may be far too high."
    )
    advice = (
        "The usual cause is a varying slope at covariates beyond the data's range: drop those "
        "cells, or clip them to that range. Otherwise use bias_correct='epsilon', or a posterior."
    )
    return warning("overcorrected", message, advice, **_details(doubt))


@finding.register
def _thin_levels(doubt: doubts.ThinLevels) -> Finding:
    message = (
        f"With {doubt.most} records or fewer, the catch rate is barely known in "
        f"{listing(doubt.names, most=8)}. The posterior allows for rates there far above those "
        f"seen, which adds about {doubt.excess:.0%} to the mean total; a likelihood fit does not."
    )
    advice = "Merge each with a neighbour, or make the factor a random term, as in (1|stratum)."
    return note("thin-levels", message, advice, **_details(doubt))


@finding.register
def _no_catch(doubt: doubts.NoCatch) -> Finding:
    what = "Every count is 1" if doubt.zeros_are_missing else "Nothing was caught"
    message = f"{what} in {listing(doubt.names, most=12)}."
    if doubt.share is not None:
        message += f" That ground gives at most {doubt.share:.1%} of the index."
    advice = (
        "The data say only that the catch rate is low there. A likelihood fit with a fixed "
        "effect for it gives 0; any other value comes from the priors or the other levels."
    )
    return warning("no-catch", message, advice, **_details(doubt))


@finding.register
def _unlike_catches(doubt: doubts.UnlikeCatches) -> Finding:
    side = "above" if doubt.implied > doubt.seen else "below"
    message = (
        f"In {name_labels(doubt.labels)} the index is far {side} the catches that were seen: it "
        f"implies a mean of {doubt.implied:.3g} per unit of effort, where the records have about "
        f"{doubt.seen:.3g}. Do not use it until you know why."
    )
    advice = (
        "Check that the grid's covariates are in the data's units and range, that those which are "
        "held are at values where the stock is found (see `at`), and that the fit converged."
    )
    return warning("unlike-catches", message, advice, **_details(doubt))


@finding.register
def _undefined_mean(doubt: doubts.UndefinedMean) -> Finding:
    message = "Part of the index is undefined: the link has no mean at these covariates."
    return warning("undefined-mean", message, "Set `at`.", **_details(doubt))


@finding.register
def _repeated_records(doubt: doubts.RepeatedRecords) -> Finding:
    message = (
        f"Every record of {name_labels(doubt.labels)} is in the data more than once, so those "
        "tows count too much and the index's errors are too small."
    )
    advice = "If a file was appended or joined twice, drop the copies and refit."
    return warning("records-repeated", message, advice, **_details(doubt))


@finding.register
def _unit_jumps(doubt: doubts.UnitJumps) -> Finding:
    name = doubt.covariate or "the effort"
    harm = "its effect is misjudged" if doubt.covariate else "the index is wrong by that factor"
    message = (
        f"In {name_labels(doubt.labels)} of the data, {name} is about {doubt.ratio:.3g} times what "
        f"it is otherwise. If it has another unit or sign there, {harm}."
    )
    return warning(
        "unit-jumps", message, f"Give {name} in one unit throughout, and refit.", **_details(doubt)
    )


@finding.register
def _split_longitudes(doubt: doubts.SplitLongitudes) -> Finding:
    message = (
        f"The longitudes in {doubt.column} jump by 360 degrees within the survey, as at the date "
        "line, so the model takes neighbouring tows to be half a world apart."
    )
    advice = f"Use X and Y from cpg.add_xy, or at the date line {doubt.column} % 360, and refit."
    return warning("longitudes-split", message, advice, **_details(doubt))


@finding.register
def _category_unset(doubt: doubts.CategoryUnset) -> Finding:
    name = doubt.column
    which = f"a typical {name}" if doubt.held_at is None else f"{name} {_value(doubt.held_at)}"
    message = (
        f"The tows seem to have a row for each {name}, and these values are for {which} alone, "
        "not for the whole catch."
    )
    advice = (
        f"If those rows are parts of one catch, as ages are, add them up with sum_over={name!r}. "
        f"Otherwise choose one with at={{{name!r}: ...}}."
    )
    return warning("category-unset", message, advice, **_details(doubt))


@finding.register
def _no_rows(doubt: doubts.NoRows) -> Finding:
    message = (
        f"The data have no rows for {name_labels(doubt.pairs)}. That is taken to mean that none "
        "were caught, so each counts as 0, with no error."
    )
    advice = "If they were only not recorded, the others' shares are too high and the sum too low."
    return note("category-without-rows", message, advice, **_details(doubt))


@finding.register
def _uneven_rows(doubt: doubts.UnevenRows) -> Finding:
    by, *columns = map(str, doubt.pairs.names)
    category = " and ".join(columns)
    message = (
        f"The data have fewer rows for {name_labels(doubt.pairs)} than for another {category} in "
        f"that {by}, down to {doubt.least:.0%} of them. If tows that caught none were left out, "
        "those totals and shares are too high."
    )
    advice = f"Give every tow a row for each {category}, with 0 where none were caught, and refit."
    return warning("category-rows-uneven", message, advice, **_details(doubt))


@finding.register
def _caught_together(doubt: doubts.CaughtTogether) -> Finding:
    category = " and ".join(doubt.columns)
    message = (
        f"A tow that catches more than expected of one {category} does so of the others too (a "
        f"correlation of {doubt.correlation:.2f}), but the model takes its rows to be independent. "
        "So the error of their sum is too small, and the shares' errors and sample sizes are rough."
    )
    advice = (
        "For an assessment's index, fit the tows' whole catches. Or add a term such as (1|tow), "
        "and use average='population'."
    )
    severity = warning if doubt.is_sum else note
    return severity("caught-together", message, advice, **_details(doubt))


@finding.register
def _shares_fixed(doubt: doubts.SharesFixed) -> Finding:
    crossed = " * ".join(f"C({name})" for name in (doubt.by, *doubt.columns))
    message = (
        f"No term lets the shares of {' and '.join(doubt.columns)} change with {doubt.by}, so each "
        f"{doubt.by} gets about the average composition, and its sample size is far too large."
    )
    return warning("shares-fixed", message, f"Write {crossed} in the formula.", **_details(doubt))


@finding.register
def _zero_shares(doubt: doubts.ZeroShares) -> Finding:
    message = (
        f"The share is given as 0, with no error, for {name_labels(doubt.labels)}. The other "
        "shares and the sample sizes are as if those did not exist."
    )
    advice = "A posterior says how large they could be: fit by 'ep' or 'nuts'."
    return note("zero-shares", message, advice, **_details(doubt))


@finding.register
def _no_shares(doubt: doubts.NoShares) -> Finding:
    message = f"There are no shares in {name_labels(doubt.labels)}, whose total is 0 or undefined."
    return warning("no-shares", message, "Leave it out of an assessment.", **_details(doubt))


@finding.register
def _no_bound(doubt: doubts.NoBound) -> Finding:
    message = f"The likelihood sets no bound on the index in {name_labels(doubt.labels)}."
    return warning("no-bound", message, "See check() for the cause.", **_details(doubt))


@finding.register
def _heavy_tail(doubt: doubts.HeavyTail) -> Finding:
    message = (
        f"In {name_labels(doubt.labels)} a few draws decide the posterior mean, so the estimate "
        "and se are unreliable, and the estimate can lie outside its interval."
    )
    medians = listing((f"{median:.4g}" for median in doubt.medians), most=12)
    advice = f"Use the interval and the median: {medians}."
    if doubt.over_grid:
        advice += " Cells with covariates beyond the data's range can cause it; clip those."
    return warning("heavy-tail", message, advice, **_details(doubt))
