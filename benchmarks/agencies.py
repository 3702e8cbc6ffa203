"""The agencies' models of production.json against sdmTMB and tinyVAST, for the table of `speed`."""

import functools
import sys

import numpy as np

from benchmarks.common import duration, reference, timed
from benchmarks.fields import Survey
from benchmarks.rows import converged_sample, once, row

TIMES_FASTER = 20
# In posterior standard deviations: EP's means may be this far from those of NUTS, unless it warns.
LARGEST_GAP = 0.5


@functools.cache
def surveys():
    entries = reference("production.json")
    return {name: Survey(entry, table) for name, entry, table in entries if name != "pollock_ar1"}


def agency_fits():
    for name, survey in surveys().items():
        peer, theirs, loglik, expected = survey.peer

        def work(survey=survey):
            return survey.indexed(survey.model().fit("mle"), bias_correct="epsilon")

        ours, (fit, table) = timed(work)
        gap = 0.0
        if table is not None:
            gap = np.abs(table["total" if "total" in table else "estimate"] / expected - 1).max()
        print(f"{name}: {fit.loglik - loglik:.1e}, {gap:.1e}", file=sys.stderr)
        if not (fit.converged and abs(fit.loglik - loglik) < 0.001 and gap < 0.001):
            raise SystemExit(f"{peer} disagrees with us, so its time means nothing.")
        yield row(f"MLE and any index, {name}", ours, peer, theirs, TIMES_FASTER)


def agency_posteriors():
    """Default NUTS must pass its diagnostics, and EP must agree with it or warn."""
    for name, survey in surveys().items():
        sampling, exact = once(lambda survey=survey: converged_sample(survey.model()))
        propagating, fit = once(lambda survey=survey: survey.model().fit("ep", 1))
        summary = exact.summary()
        gap = ((fit.summary()["estimate"] - summary["estimate"]) / summary["se"]).abs().max()
        codes = [finding.code for finding in fit.result.findings if finding.code.startswith("ep-")]
        yield (
            f"NUTS, {name} (least ESS {summary['ess_bulk'].min():,.0f})",
            duration(sampling),
            f"EP: {duration(propagating)}, within {gap:.2f} sd {' '.join(codes)}",
            "",
            f"{LARGEST_GAP} sd",
            "yes" if gap < LARGEST_GAP or codes else "NO",
        )


GROUPS = (agency_fits, agency_posteriors)
