"""The algebra of terms: what ``+ - * / : ^ |`` mean on the right of a formula.

The rules are those of R's model formulas, with lme4's bars for random terms.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.formulas.syntax import Node

# The calls that stand for random terms, which `terms` builds. With each is the argument that lets
# it vary with another column, or None.
TERM_CALLS: dict[str, str | None] = {
    "s": "by",
    "te": "by",
    "ar1": "group",
    "rw": "group",
    "field": "by",
}

# The variables that are multiplied together in one term: two in a:b, and one in a main effect.
type Interaction = tuple[Node, ...]


def term_text(term: Interaction) -> str:
    """Return a term as text that can be parsed again."""
    return ":".join(node.text for node in term)


def term_columns(*terms: Interaction) -> tuple[str, ...]:
    """Return the table columns that the terms use."""
    return tuple(dict.fromkeys(name for term in terms for node in term for name in node.columns))


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary over the levels of one grouping factor; `independent` if from ``||``."""

    intercept: bool
    slopes: tuple[Interaction, ...]
    grouping: Interaction
    independent: bool = False

    @property
    def text(self) -> str:
        """The term as text that can be parsed again."""
        effects = ["1" if self.intercept else "0", *map(term_text, self.slopes)]
        bar = "||" if self.independent else "|"
        return f"({'+'.join(effects)}{bar}{term_text(self.grouping)})"


@dataclass
class Expansion:
    """The terms that a piece of a formula stands for."""

    # Keyed by the set of variables, so that a:b and b:a are one term.
    fixed: dict[frozenset[Node], Interaction] = field(default_factory=dict)
    random: list[RandomTerm] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    intercept: bool | None = None  # None where the formula does not say


def expand(node: Node) -> Expansion:
    """Expand the right side of a formula into its terms."""
    if node.kind == "brackets":
        inner = node.args[0]
        if inner.kind == "binary" and inner.value in ("|", "||"):
            return Expansion(random=_random_terms(inner))
        return expand(inner)
    if node.kind == "sum" or (node.kind == "prefix" and node.value != "!"):
        return _sum(node)
    if node.kind == "literal" and node.text in ("0", "1"):
        return Expansion(intercept=node.text == "1")
    if node.kind == "binary" and node.value in (":", "*", "/", "^", "%in%"):
        return _fixed_expansion(_product(node))
    if node.kind == "binary" and node.value in ("|", "||"):
        raise InputError(f"Put each random term of {node.text!r} in brackets, as in x + (1|g).")
    if not node.columns:
        raise InputError(
            f"{node.text} cannot be a term, since it uses no column. Put arithmetic inside I(), "
            "as in I(2 * x), and an unusual column name in backticks."
        )
    if node.kind == "call" and node.value == "offset":
        if len(node.args) != 1:
            raise InputError(f"{node.text} must hold one expression, as in offset(log(hooks)).")
        return Expansion(offsets=[node])
    return _fixed_expansion([(node,)])


def _fixed_expansion(terms: list[Interaction]) -> Expansion:
    return Expansion(fixed={frozenset(term): term for term in _distinct(terms)})


def _distinct(terms: list[Interaction]) -> list[Interaction]:
    """Keep the first of the terms that have the same variables."""
    first: dict[frozenset[Node], Interaction] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _check_count(node: Node, count: int, limit: int = limits.FORMULA_TERMS) -> None:
    subject = f"{node.text[:200]} expands to"
    limits.check_limit(subject, count, "terms", limit, "Use fewer interactions.")


def _sum(node: Node) -> Expansion:
    """Expand ``a + b - c`` from left to right."""
    total = Expansion()
    for sign, arg in zip(node.value, node.args, strict=True):
        part = expand(arg)
        if part.intercept is not None:
            # + 1 and - 0 ask for an intercept; + 0 and - 1 remove it.
            total.intercept = part.intercept == (sign == "+")
        if sign == "+":
            for key, term in part.fixed.items():
                total.fixed.setdefault(key, term)
            total.random += part.random
            total.offsets += [offset for offset in part.offsets if offset not in total.offsets]
            _check_count(node, len(total.fixed) + len(total.random))
        elif part.offsets or part.random:
            raise InputError(
                f"Cannot subtract {arg.text}. Leave it out; for a negative offset, "
                "put the sign inside, as in offset(-x)."
            )
        else:
            for key in part.fixed:
                total.fixed.pop(key, None)
    return total


def _plain_terms(node: Node, whole: Node) -> list[Interaction]:
    """Expand an operand of `whole`, which may hold only fixed terms."""
    part = expand(node)
    if part.random or part.offsets or part.intercept is not None or not part.fixed:
        raise InputError(
            f"{node.text} cannot be part of {whole.text}. Offsets, random terms, 0 and 1 "
            "are added with +, and arithmetic goes inside I()."
        )
    return list(part.fixed.values())


def _cross(left: list[Interaction], right: list[Interaction], node: Node) -> list[Interaction]:
    """Return the interaction of each term on the left with each on the right."""
    # Many pairs can give the same term, so the work is bounded as well as the result.
    _check_count(node, len(left) * len(right), 20 * limits.FORMULA_TERMS)
    terms = _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])
    _check_count(node, len(terms))
    return terms


def _all_variables(terms: list[Interaction]) -> Interaction:
    """Return the one interaction of every variable in the terms."""
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _product(node: Node) -> list[Interaction]:
    """Expand ``a:b``, ``a*b``, ``a/b``, ``b %in% a`` or ``(a + b)^2``."""
    left = _plain_terms(node.args[0], node)
    if node.value == "^":
        return _power(left, node)
    right = _plain_terms(node.args[1], node)
    if node.value == "/":  # (a + b)/c is a + b + a:b:c
        return left + _cross([_all_variables(left)], right, node)
    if node.value == "%in%":  # c %in% (a + b) is c:a:b
        return _cross(left, [_all_variables(right)], node)
    crossed = _cross(left, right, node)
    if node.value == ":":
        return crossed
    return sorted(left + right + crossed, key=len)  # a*b is a + b + a:b


def _power(base: list[Interaction], node: Node) -> list[Interaction]:
    """Expand ``(a + b + c)^2`` into the main effects and their interactions up to that order."""
    order = node.args[1].value
    if not isinstance(order, float) or not order.is_integer() or order < 1:
        raise InputError(
            f"The power in {node.text} must be a whole number, the order of interaction. "
            f"For arithmetic, write I({node.text})."
        )
    if len(base) == 1 and order > 1:
        # R reads x^2 as x, which is never what was meant.
        raise InputError(f"In a formula {node.text} is not a power. Write I({node.text}).")
    terms = base
    for _ in range(min(int(order), len(base)) - 1):
        terms = _cross(base, terms, node)
    return sorted(terms, key=len)


def _random_terms(bar: Node) -> list[RandomTerm]:
    """Expand ``(effects|grouping)`` or ``(effects||grouping)``; ``a/b`` is two groupings."""
    effects = expand(bar.args[0])
    intercept = effects.intercept is not False
    slopes = tuple(effects.fixed.values())
    if effects.random or effects.offsets or not (intercept or slopes):
        raise InputError(
            f"The left of ({bar.text}) must be 1 or covariates, as in (1|g), (x|g) or (0 + x|g)."
        )
    groupings = _plain_terms(bar.args[1], bar)
    if bar.value == "|":
        return [RandomTerm(intercept, slopes, grouping) for grouping in groupings]
    # With ||, the intercept and each slope are separate terms, and so uncorrelated.
    _check_count(bar, (int(intercept) + len(slopes)) * len(groupings))
    terms = []
    for grouping in groupings:
        if intercept:
            terms.append(RandomTerm(intercept=True, slopes=(), grouping=grouping))
        for slope in slopes:
            terms.append(
                RandomTerm(intercept=False, slopes=(slope,), grouping=grouping, independent=True)
            )
    return terms


def separate_calls(terms: Expansion, user_functions: Collection[str]) -> list[Node]:
    """Remove the smooths, fields and time series from `terms.fixed`, and return their calls.

    mgcv's ``s(g, bs="re")`` is ``(1|g)``, and joins `terms.random` instead. A function that the
    user has given one of these names stays a fixed term.
    """
    calls = []
    for key, term in list(terms.fixed.items()):
        term_calls = [
            node
            for node in term
            if node.kind == "call" and node.value in TERM_CALLS and node.value not in user_functions
        ]
        if not term_calls:
            continue
        call = term_calls[0]
        if len(term) > 1:
            message = f"{call.text} cannot be part of {term_text(term)}."
            if argument := TERM_CALLS[call.value]:
                message += f" To let it vary with another column, use its argument {argument}=."
            raise InputError(message)
        del terms.fixed[key]
        settings = {}
        for name, arg in zip(call.keywords, call.args, strict=True):
            if name in ("bs", "process") and arg.kind == "column":
                raise InputError(f'In {call.text}, put the word in quotes: {name}="{arg.value}".')
            settings[name] = arg.value
        if call.value == "s" and settings.get("bs") == "re":
            terms.random.append(_smooth_as_random_term(call))
        else:
            calls.append(call)
    return calls


def _smooth_as_random_term(call: Node) -> RandomTerm:
    """Return mgcv's ``s(g, bs="re")`` as ``(1|g)`` or, with ``by=x``, as ``(0 + x||g)``."""
    if call.keywords[0] is not None or call.keywords[1:] not in (
        ("bs",),
        ("bs", "by"),
        ("by", "bs"),
    ):
        raise InputError(f"Write {call.text} as (1|g), (1|a:b) or, for a slope, (0 + x|g).")
    grouping = _plain_terms(call.args[0], call)[0]
    if "by" in call.keywords:
        # As in mgcv, each level of a factor has a variance of its own.
        slope = _plain_terms(call.args[call.keywords.index("by")], call)[0]
        return RandomTerm(intercept=False, slopes=(slope,), grouping=grouping, independent=True)
    return RandomTerm(intercept=True, slopes=(), grouping=grouping)
