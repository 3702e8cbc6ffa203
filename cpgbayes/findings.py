"""Findings: what is doubtful about data, a fit or an index, and how the user comes to hear of it.

A finding is data. Make one with `warning` or `note`, from a code of `finding_codes` and the names
and numbers that it is about. Code that needs to know what was found reads `Finding.code` and
`Finding.details`, and never the sentences, which are for people and may be reworded.
"""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Literal, NamedTuple, Self

from cpgbayes import markup
from cpgbayes.errors import FitWarning
from cpgbayes.finding_codes import CODES

type Severity = Literal["warning", "note"]
# What JSON can hold, so that a finding can be saved with its fit.
type Detail = str | int | float | bool | list[Detail] | dict[str, Detail] | None

# The code of a finding that a release without codes saved.
UNCODED = "uncoded"
NOTHING_DOUBTFUL = "Nothing doubtful was found."
# A warning points at the first caller outside these. One that is issued as a `with` block ends has
# contextlib among its callers, and Python 3.12 matches only a prefix shorter than the file's name.
_NOT_THE_USERS_FILES = (
    os.path.dirname(__file__) + os.sep,
    os.path.splitext(contextlib.__file__)[0],
)


class _Statement(NamedTuple):
    """The four parts into which a finding unpacks."""

    severity: Severity
    topic: str
    message: str
    advice: str


class Finding(_Statement):
    """Something doubtful about the data, a fit or an index.

    Attributes
    ----------
    code : str
        What was found, such as ``"separation"``. It stays the same from release to release.
    severity : {"warning", "note"}
        A warning means that some numbers should not be trusted as they stand.
    topic : str
        The group to which the code belongs, such as ``"convergence"``.
    details : dict
        The names and numbers that the finding is about.
    message, advice : str
        What is wrong and what it does to the answer; what to try.
    """

    code: str = UNCODED
    details: Mapping[str, Detail] = MappingProxyType({})

    @property
    def is_warning(self) -> bool:
        """Whether some numbers should not be trusted as they stand."""
        return self.severity == "warning"

    def coded(self, code: str, details: Mapping[str, Detail]) -> Self:
        """Return the same statement with a code and its details."""
        finding = type(self)(*self)
        finding.code = code
        finding.details = dict(details)
        return finding

    def prefixed(self, words: str) -> Self:
        """Return the finding with words in front, such as the name of the fit that it is about."""
        reworded = self._replace(message=words + self.message)
        return reworded.coded(self.code, self.details)

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()

    def _repr_html_(self) -> str:
        return Findings([self])._repr_html_()


class Findings(list[Finding]):
    """What `Fit.check` found: a list that is empty when nothing is doubtful, and prints well."""

    def __repr__(self) -> str:
        lines = (f"{finding.severity.capitalize()}: {with_code(finding)}" for finding in self)
        return "\n".join(lines) or NOTHING_DOUBTFUL

    def _repr_html_(self) -> str:
        remarks = [markup.remark(finding.severity, str(finding), finding.code) for finding in self]
        return markup.for_notebook(remarks or [markup.element("p", NOTHING_DOUBTFUL)])


def warning(code: str, message: str, advice: str = "", /, **details: object) -> Finding:
    """Return a finding that some numbers should not be trusted as they stand."""
    return _finding("warning", code, message, advice, details)


def note(code: str, message: str, advice: str = "", /, **details: object) -> Finding:
    """Return a finding that is worth knowing, but leaves the numbers usable."""
    return _finding("note", code, message, advice, details)


def _finding(
    severity: Severity, code: str, message: str, advice: str, details: Mapping[str, object]
) -> Finding:
    statement = Finding(severity, CODES[code].topic, message, advice)
    return statement.coded(code, {name: _plain(value) for name, value in details.items()})


def _plain(value: object) -> Detail:
    """Turn NumPy's and pandas's values into Python's, and anything else into text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Iterable):
        return [_plain(item) for item in value]
    return str(value)


def with_code(finding: Finding) -> str:
    """Return a finding's sentences, and then its code in brackets."""
    return f"{finding} [{finding.code}]"


# Where this thread's findings go, if not to Python's `warnings`.
_receiver: ContextVar[Callable[[Finding], None] | None] = ContextVar("receiver", default=None)


def warn(finding: Finding) -> None:
    """Issue a finding as a `FitWarning` that points at the user's own line, unless it is held."""
    receiver = _receiver.get()
    if receiver is not None:
        receiver(finding)
        return
    issued = FitWarning(with_code(finding))
    issued.code = finding.code
    issued.details = finding.details
    warnings.warn(issued, skip_file_prefixes=_NOT_THE_USERS_FILES, stacklevel=2)


@contextlib.contextmanager
def findings_to(receiver: Callable[[Finding], None]) -> Iterator[None]:
    """Pass what this thread warns of to a function, in place of issuing it."""
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)


@contextlib.contextmanager
def held_findings() -> Iterator[list[Finding]]:
    """Yield a list that receives what this thread warns of, in place of the user.

    `warnings.catch_warnings` cannot serve: it swaps the filters of the whole process, so two
    threads that use it at once can leave every later warning silenced.
    """
    held: list[Finding] = []
    with findings_to(held.append):
        yield held
