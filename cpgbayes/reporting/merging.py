"""The findings of several fits of one model, with each thing said once."""

from collections.abc import Hashable, Iterable, Sequence

from cpgbayes.findings import UNCODED, Finding


def merged(labels: Sequence[str], by_fit: Sequence[Sequence[Finding]]) -> list[Finding]:
    """Return each finding in the words of the first fit that has it.

    Unless every fit has it, the `labels` of those that do are put in front.
    """
    matters = [{_matter(finding) for finding in findings} for findings in by_fit]
    told: set[Hashable] = set()
    kept = []
    for findings, its_matters in zip(by_fit, matters, strict=True):
        for finding in findings:
            matter = _matter(finding)
            if matter in told:
                continue
            sharing = [label for label, has in zip(labels, matters, strict=True) if matter in has]
            is_general = len(sharing) == len(labels)
            kept.append(finding if is_general else finding.prefixed(f"{' and '.join(sharing)}: "))
        told |= its_matters
    return kept


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    """Put the warnings before the notes, and otherwise keep the order."""
    return sorted(findings, key=lambda finding: not finding.is_warning)


def untold(findings: Iterable[Finding], told: Iterable[Finding]) -> list[Finding]:
    """Return those that are new.

    A map warns again of the cells that an index did, in other words or with another severity.
    """
    known = {_identity(finding) for finding in told}
    new: dict[Hashable, Finding] = {}
    for finding in findings:
        if _identity(finding) not in known:
            new.setdefault(_identity(finding), finding)
    return list(new.values())


def _identity(finding: Finding) -> Hashable:
    return (finding.code, repr(finding.details)) if finding.details else finding


def _matter(finding: Finding) -> Hashable:
    """Return what a finding is about: its code and names, less the estimates that vary by fit."""
    if finding.code == UNCODED:
        return finding
    names = {name: value for name, value in finding.details.items() if not isinstance(value, float)}
    return finding.severity, finding.code, repr(names)
