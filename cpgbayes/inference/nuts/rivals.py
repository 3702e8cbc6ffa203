"""Whether the chains moved between the modes that the search for a start found."""

from dataclasses import replace

import numpy as np

from cpgbayes.description import Structure
from cpgbayes.findings import Finding, note, warning
from cpgbayes.inference.laplace.modes import describe_rival
from cpgbayes.inference.laplace.optimum import Optimum, Rival
from cpgbayes.inference.result import Result

# With this many journeys from one mode to the other, their shares are known to about a fifth.
_ENOUGH_JOURNEYS = 50


def with_mode_findings(result: Result, structure: Structure, optimum: Optimum) -> Result:
    """Add a finding for each rival mode: a note if the chains covered both, or else a warning."""
    assert result.draws is not None
    findings = [_judge(result.draws, structure, optimum, rival) for rival in optimum.rivals]
    missed = any(finding.is_warning for finding in findings)
    return replace(
        result, findings=(*result.findings, *findings), converged=result.converged and not missed
    )


def _judge(draws: np.ndarray, structure: Structure, optimum: Optimum, rival: Rival) -> Finding:
    """Judge `draws`, shaped (chains, draws, size), by the parameter that tells the modes apart."""
    index = rival.places[0]
    name = structure.names[index]
    best = optimum.point.detail.working[index]
    # 0 at the best mode and 1 at its rival.
    position = (draws[:, :, index] - best) / (rival.working[index] - best)
    journeys = sum(map(_count_journeys, position))
    share = np.mean(position > 0.5)
    details = {"parameter": name, "journeys": journeys, "share": share}

    where = describe_rival(structure, optimum, rival)
    if journeys >= _ENOUGH_JOURNEYS:
        return note(
            "modes-covered",
            f"{where} The chains moved freely between them, with {share:.0%} of draws there.",
            f"The mean of {name} may lie between the two, so look at its draws.",
            **details,
        )
    return warning(
        "modes-not-covered",
        f"{where} The chains moved between them only {journeys} times, with {share:.0%} of draws "
        "there, so the posterior may give them the wrong weights.",
        f"Fit once with a prior that keeps {name} on each side, and compare the results.",
        **details,
    )


def _count_journeys(position: np.ndarray) -> int:
    """Count a chain's moves from near one mode to near the other; dithering between is not one."""
    near_a_mode = position[np.abs(position - 0.5) > 0.25]
    return int(np.count_nonzero(np.diff(near_a_mode > 0.5)))
