"""The code of every finding. Users filter on them, so a code is never renamed or reused."""

from typing import NamedTuple


class Meaning(NamedTuple):
    """The group to which a code belongs, and what it means in a line."""

    topic: str
    summary: str


CODES: dict[str, Meaning] = {
    # Reading a file.
    "encoding-guessed": Meaning("file", "The file is not UTF-8, and was read as Windows-1252."),
    "footer-left-out": Meaning("file", "Totals or notes below the table were left out."),
    "columns-left-out": Meaning("file", "Columns of lists or matrices were left out."),
    "time-zone-unknown": Meaning("file", "Times with no known zone were read as UTC."),
    "header-repeated": Meaning("file", "Repeats of the column names were left out."),
    "several-tables": Meaning("file", "The file holds several tables, and one was read."),
    # Building a model.
    "rows-dropped": Meaning("data", "Rows with missing values were dropped."),
    "matched-by-position": Meaning("data", "A Series was matched to the rows by position."),
    "value-never-seen": Meaning("formula", "A formula tests for a value that no row has."),
    "reference-by-name": Meaning("levels", "A reference level was read as a name, where R counts."),
    "levels-alike": Meaning("levels", "Levels differ only by case or spacing."),
    "blank-level": Meaning("levels", "A blank is fitted as a level."),
    "numbers-with-units": Meaning("data", "Numbers written with a unit are used as a factor."),
    "digits-as-text": Meaning("data", "Digits stored as text are used as a factor."),
    "same-grouping": Meaning("formula", "Two random terms group the rows in the same way."),
    "aliased": Meaning("formula", "Coefficients that repeat others were dropped."),
    "mesh-unused": Meaning("mesh", "A mesh was given, but no formula has a field."),
    "no-intercept": Meaning("intercept", "A random term has to stand in for the intercept."),
    "log-link-of-logs": Meaning("formula", "A response that looks logged has a log link."),
    "coordinate-units": Meaning("mesh", "The coordinates do not look like kilometres."),
    "stray-position": Meaning("mesh", "A position is far from all the rest."),
    "projection-distorts": Meaning("mesh", "The projection distorts distances."),
    # Predictions and plots.
    "spline-extrapolated": Meaning("extrapolation", "A spline is used outside its range."),
    "new-levels-alike": Meaning("levels", "New levels look like fitted ones, spelt otherwise."),
    "not-estimable": Meaning(
        "extrapolation", "No fitted row has the combination that is predicted."
    ),
    "smooth-extrapolated": Meaning("extrapolation", "A smooth is used outside the data's range."),
    "cells-overlap": Meaning("plot", "Cells of a map lie on top of each other."),
    "panels-thinned": Meaning("plot", "A map shows only some of the levels."),
    "heavy-tail": Meaning("heavy tail", "A few draws decide a posterior mean."),
    "undefined-mean": Meaning("magnitude", "The link or the mean is undefined at some covariates."),
    # Quick fits.
    "not-converged": Meaning("convergence", "The search stopped short of a maximum."),
    "local-maximum": Meaning("convergence", "A profile found a higher likelihood elsewhere."),
    "second-mode": Meaning("modes", "Other values explain the data nearly as well."),
    "too-many-parameters": Meaning("size", "There are under three rows for each parameter."),
    "separation": Meaning("separation", "The likelihood sets no bound on a coefficient."),
    "parameter-at-limit": Meaning("limit", "A family's parameter ran to the end of its range."),
    "barely-determined": Meaning("approximation", "A family's parameter is hardly known."),
    "undetermined-term": Meaning("boundary", "The data say nothing about a term's parameter."),
    "sd-at-zero": Meaning("boundary", "A term's standard deviation is estimated at zero."),
    "sd-near-zero": Meaning("boundary", "A standard deviation is within two errors of zero."),
    "singular-covariance": Meaning("boundary", "Two effects of a term are perfectly correlated."),
    "dependence-at-limit": Meaning("boundary", "A range, rho or anisotropy ran to its limit."),
    "no-correlation-in-time": Meaning("boundary", "A correlation fades between observed times."),
    "pql-not-converged": Meaning("convergence", "PQL's rounds did not settle."),
    "quasi-power-biased": Meaning("approximation", "The quasi-deviance's p is not the MLE's."),
    # Families.
    "no-kind-effect": Meaning("family", "Several kinds of record share one level of catch."),
    "no-counts": Meaning("family", "No catch has a count, so only the weights are fitted."),
    "overdispersed-counts": Meaning("family", "Counts of animals vary more than Poisson counts."),
    "infinite-variance": Meaning("family", "The fitted tail is too heavy to have a variance."),
    "infinite-mean": Meaning("family", "The data point to a tail too heavy to have a mean."),
    "no-zero-inflation": Meaning("family", "The chance of an extra zero runs to 0 in every row."),
    # Random terms.
    "on-land": Meaning("mesh", "Tows or cells lie on the land of a barrier."),
    "range-too-short": Meaning("range", "A field's range is too short for its mesh."),
    "range-too-long": Meaning("range", "A field's range is longer than the survey."),
    "stray-time": Meaning("data", "One time is far from all the others."),
    "effects-alternate": Meaning(
        "alternation", "The effects of a series alternate between its times."
    ),
    "ordered-by": Meaning("formula", "A smooth by an ordered factor differs from that of mgcv."),
    "basis-too-small": Meaning("basis", "A smooth's k looks too small."),
    # Expectation propagation.
    "ep-unsettled": Meaning("convergence", "EP's sweeps did not settle."),
    "ep-uneven-weights": Meaning("weights", "EP could not follow the posterior of the variances."),
    "ep-skipped-updates": Meaning("skipped", "EP had to skip some updates."),
    "ep-low-variance": Meaning(
        "non_gaussian", "EP may put the effects' standard deviation too low."
    ),
    "ep-skewed-rows": Meaning("non_gaussian", "Many rows are very far from Gaussian."),
    "ep-skewed-coefficients": Meaning(
        "non_gaussian", "A coefficient's posterior is far from Gaussian."
    ),
    "ep-at-bound": Meaning("non_gaussian", "Many of EP's draws passed a bound."),
    # NUTS.
    "divergences": Meaning("divergences", "The sampler could not follow part of the posterior."),
    "chains-disagree": Meaning("convergence", "R-hat is over 1.01."),
    "few-effective-draws": Meaning("convergence", "An effective sample size is under 400."),
    "long-paths": Meaning("sampler", "Many draws took the longest path allowed."),
    "thinned": Meaning("sampler", "Only some of the draws are kept, to bound their memory."),
    "modes-covered": Meaning("modes", "The chains moved freely between two modes."),
    "modes-not-covered": Meaning("modes", "The chains seldom moved between two modes."),
    # RLOL and RDLOL.
    "mcem-not-converged": Meaning("convergence", "Monte Carlo EM stopped short of its tolerance."),
    "too-many-clumps": Meaning("limit", "The likelihood needs more clumps than can be summed."),
    "few-strata": Meaning("size", "Too few strata have a catch for quick intervals."),
    "empty-strata-no-mean": Meaning("moments", "Biomass has no mean in the empty strata."),
    "no-mean": Meaning("moments", "Some predictions or strata of an index have no mean."),
    "too-few-simulations": Meaning("size", "Too few simulations to calibrate an ellipsoid."),
    # Checks of a fit.
    "misfit": Meaning("predictive", "Data simulated from the fit are clearly unlike the real."),
    "misfit-unchecked": Meaning("predictive", "The predictive check could not be made."),
    "neighbours-alike": Meaning("mesh", "Nearby residuals are alike: the mesh may be too coarse."),
    "prior-conflict": Meaning("prior", "The data contradict a parameter's prior."),
    "prior-decides-index": Meaning("prior", "The priors, more than the data, set the index."),
    "profile-gap": Meaning("convergence", "A profile's fit did not converge at some values."),
    "prior-only": Meaning("prior", "The draws are from the priors, and have seen no data."),
    # Indices.
    "design-gap": Meaning("design", "A stratum has too few tows for the design-based index."),
    "no-design-index": Meaning("design", "The design-based index could not be made."),
    "follower-unknown": Meaning(
        "meaning", "A covariate that follows the year has no value in some."
    ),
    "trend": Meaning("meaning", "The year is a number in the formula, so the index is a trend."),
    "fields-left-out": Meaning("meaning", "The index leaves out the fields, for want of a grid."),
    "grid-column-missing": Meaning(
        "meaning", "The grid lacks a column, and has one with a like name."
    ),
    "grid-effort-unused": Meaning("meaning", "The grid's column of effort is not used."),
    "may-follow": Meaning("meaning", "A column has one value in each year or stratum."),
    "ground-repeated": Meaning("ground", "The grid has cells more than once."),
    "cells-oversized": Meaning("ground", "Some areas are too large for their cells."),
    "ground-unequal": Meaning("ground", "The grid's area differs between years."),
    "years-conflict": Meaning("ground", "Two columns of the grid disagree on the year."),
    "undetermined": Meaning(
        "extrapolation", "Much of the index lies where a covariate's effect is unknown."
    ),
    "implausible-grid-values": Meaning(
        "extrapolation", "A value in the grid looks like a missing-value code."
    ),
    "implausible-values": Meaning(
        "records", "A value in the data looks like a missing-value code."
    ),
    "grid-disagrees": Meaning(
        "extrapolation", "The grid's covariate differs from that of the tows."
    ),
    "grid-rescaled": Meaning("extrapolation", "The grid's covariate seems to be in another unit."),
    "far-from-tows": Meaning(
        "extrapolation", "Most of the index comes from cells far from any tow."
    ),
    "overcorrected": Meaning("extrapolation", "The bias correction is very large in some cells."),
    "thin-levels": Meaning("thin levels", "Levels with few records raise the posterior mean."),
    "no-catch": Meaning("no catch", "Nothing was caught in a year or a stratum."),
    "unlike-catches": Meaning("magnitude", "The index is far from the catches that were seen."),
    "records-repeated": Meaning("records", "A year's records are in the data more than once."),
    "unit-jumps": Meaning("records", "A column seems to change its unit in some years."),
    "longitudes-split": Meaning("records", "The longitudes jump by 360 degrees."),
    "no-bound": Meaning("no bound", "The likelihood sets no bound on some values or draws."),
    "category-unset": Meaning("categories", "An index is for one age or length, not for them all."),
    "category-without-rows": Meaning(
        "categories", "An age has no rows in a year, and counts as 0."
    ),
    "category-rows-uneven": Meaning("categories", "Some tows lack a row for some ages or lengths."),
    "caught-together": Meaning("categories", "A tow's ages are correlated, so a sum is too sure."),
    "shares-fixed": Meaning("categories", "No term lets a composition change between years."),
    "zero-shares": Meaning("categories", "A share is 0 with no error, since none were caught."),
    "no-shares": Meaning("categories", "A year has no total to share out."),
    "bins-closed-above": Meaning("categories", "Bins hold the edge that Stock Synthesis's do not."),
    "compositions-omitted": Meaning("categories", "Years with no sample size were not exported."),
    # Comparisons and refits.
    "score-unreliable": Meaning("comparison", "A posterior that is ranked did not converge."),
    "high-pareto-k": Meaning("comparison", "Some rows sway a fit too much for LOO to score them."),
    "fold-failed": Meaning("comparison", "A fold of a cross-validation could not be fitted."),
    "rows-unscored": Meaning("comparison", "The other folds set no bound on a held-out row."),
    "step-failed": Meaning("comparison", "A step of a step plot could not be fitted."),
    "peel-failed": Meaning("retrospective", "A peel could not be fitted."),
    "peel-left-out": Meaning("retrospective", "A peel's last year has no index for Mohn's rho."),
    "index-depends-on-mesh": Meaning("mesh", "A finer mesh moves the index by a standard error."),
    "no-finer-mesh": Meaning("mesh", "No finer mesh gave an index to compare."),
    "mesh-refit-failed": Meaning("mesh", "The fit on another mesh failed."),
    # PyMC and saved fits.
    "extra-term": Meaning("extra", "A term was added in PyMC, and its function is absent."),
    "extra-changes-meaning": Meaning("extra", "On other rows, `extra` gives another term."),
    "unknown-origin": Meaning("origin", "Draws hold variables that the model lacks."),
    "no-sampler-statistics": Meaning("sampler", "Draws came without their divergences."),
    # Studies and the papers' analyses.
    "unsurveyed-years-omitted": Meaning("assessment", "Stock Synthesis rows omit predictions."),
    "relative-index-exported": Meaning("assessment", "Stock Synthesis rows are of a ratio."),
    "fits-failed": Meaning("many fits", "Some of several fits failed."),
    "fits-unsaved": Meaning("many fits", "Some of several fits could not be saved."),
    "fits-doubtful": Meaning("many fits", "Some of several fits have warnings."),
    "link-power-failed": Meaning("many fits", "A profile lacks the fits at some link powers."),
    "groups-omitted": Meaning("data", "Taylor's law leaves out groups that do not vary."),
    "no-zeros-to-compare": Meaning("data", "The table has no zeros to believe or set aside."),
    # The command and the report.
    "simulated-data": Meaning("data", "The table is simulated."),
    "rows-selected": Meaning("data", "Only the rows that pass a test are used."),
    "grid-projection-assumed": Meaning("data", "A grid's X and Y are taken as they stand."),
    "folder-not-locked": Meaning("output", "Another command could write to the same folder."),
    "output-missing": Meaning("output", "A table that was asked for could not be made."),
    "section-incomplete": Meaning("output", "Part of a section of the report could not be made."),
    "draws-missing": Meaning("assessment", "The file of draws lacks values that have no bound."),
    "zero-years-omitted": Meaning("assessment", "Stock Synthesis rows omit an index of zero."),
    "intervals-unchecked": Meaning("approximation", "No posterior was set beside a quick fit."),
    "analysis-failed": Meaning("comparison", "One of several families or responses failed."),
    "families-unranked": Meaning("comparison", "A family has no score that compares."),
    "ranking-unreliable": Meaning("comparison", "LOO cannot score some rows of a family."),
    "rival-not-comparable": Meaning("comparison", "A rival's likelihood does not compare."),
}
