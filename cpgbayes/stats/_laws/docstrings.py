"""Gives each method of a distribution its Parameters and Returns, so that they are written once."""

import re
import textwrap

_ARGUMENTS = {
    "y": "y : array_like\n    The values.",
    "q": "q : array_like\n    Probabilities. Those outside [0, 1] give NaN.",
    "probability": "probability : array_like\n    Those outside [0, 1] give NaN.",
    "truncated_mean": "truncated_mean : array_like\n    The mean after truncation, at least 1.",
    "size": (
        "size : int or tuple of int, optional\n"
        "    The shape of the result. By default it is that of the parameters."
    ),
    "random_state": (
        "random_state : int or numpy.random.Generator, optional\n    Makes the draws repeatable."
    ),
}
_RETURNS = (
    "ndarray\n    In the shape to which the arguments broadcast, or a scalar if they all are.\n"
    "    It is NaN where a parameter is invalid."
)
_RETURNS_DRAWS = "ndarray\n    The draws. Invalid parameters raise `InputError`."


def documented[Law](law: type[Law]) -> type[Law]:
    """Put Parameters and Returns between the summary and the example of each public method.

    The distribution's own parameters are described as in the docstring of its class.
    """
    if law.__doc__ is None:  # Python was run with -OO
        return law
    section = _dedent(law.__doc__).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = re.split(r"\n(?=\w)", section)
    described = _ARGUMENTS | {entry.partition(" :")[0]: entry for entry in entries}
    # A set, since a method may have two names.
    for method in {value for name, value in vars(law).items() if not name.startswith("_")}:
        names = [name for name in method.__annotations__ if name != "return"]
        summary, _, example = _dedent(method.__doc__).partition("\n\nExamples\n")
        sections = [
            summary,
            "Parameters\n----------\n" + "\n".join(described[name] for name in names),
            "Returns\n-------\n" + (_RETURNS_DRAWS if "size" in names else _RETURNS),
            "Examples\n" + example,
        ]
        method.__doc__ = "\n\n".join(sections)
    return law


def _dedent(docstring: str) -> str:
    summary, _, rest = docstring.partition("\n")
    return f"{summary}\n{textwrap.dedent(rest)}"
