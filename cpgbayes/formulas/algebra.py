"""The algebra of terms: what ``+ - * / : ^ |`` mean on the right of a formula."""

from collections.abc import Collection
from dataclasses import dataclass, field

from cpgbayes import limits
from cpgbayes.errors import InputError
from cpgbayes.formulas.syntax import Node

# The calls that stand for random terms, which `terms` builds.
TERM_CALLS = ("s", "te", "ar1", "rw", "field")

type Term = tuple[Node, ...]  # the variables that are multiplied together


def term_text(term: Term) -> str:
    """Return a term as text that can be parsed again."""
    return ":".join(node.text for node in term)


def term_columns(*terms: Term) -> tuple[str, ...]:
    """Return the table columns that the terms use."""
    return tuple(dict.fromkeys(name for term in terms for node in term for name in node.columns))


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary over the levels of one grouping factor; `independent` if from ``||``."""

    intercept: bool
    slopes: tuple[Term, ...]
    grouping: Term
    independent: bool = False

    @property
    def text(self) -> str:
        """The term as text that can be parsed again."""
        effects = ["1" if self.intercept else "0", *map(term_text, self.slopes)]
        return f"({'+'.join(effects)}{'||' if self.independent else '|'}{term_text(self.grouping)})"


@dataclass
class Expansion:
    """The terms that a piece of a formula stands for."""

    fixed: dict[frozenset[Node], Term] = field(default_factory=dict)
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
        return _of(_product(node))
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
    return _of([(node,)])


def _of(terms: list[Term]) -> Expansion:
    return Expansion(fixed={frozenset(term): term for term in _distinct(terms)})


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[Node], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _check_count(node: Node, count: int, limit: int = limits.FORMULA_TERMS) -> None:
    subject = f"{node.text[:200]} expands to"
    limits.check_limit(subject, count, "terms", limit, "Use fewer interactions.")


def _sum(node: Node) -> Expansion:
    total = Expansion()
    for sign, arg in zip(node.value, node.args, strict=True):
        part = expand(arg)
        if part.intercept is not None:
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


def _plain_terms(node: Node, whole: Node) -> list[Term]:
    part = expand(node)
    if part.random or part.offsets or part.intercept is not None or not part.fixed:
        raise InputError(
            f"{node.text} cannot be part of {whole.text}. Offsets, random terms, 0 and 1 "
            "are added with +, and arithmetic goes inside I()."
        )
    return list(part.fixed.values())


def _cross(left: list[Term], right: list[Term], node: Node) -> list[Term]:
    # Many pairs can give the same term, so the work is bounded as well as the result.
    _check_count(node, len(left) * len(right), 20 * limits.FORMULA_TERMS)
    terms = _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])
    _check_count(node, len(terms))
    return terms


def _product(node: Node) -> list[Term]:
    left = _plain_terms(node.args[0], node)
    if node.value == "^":
        return _power(left, node)
    right = _plain_terms(node.args[1], node)
    if node.value == "/":
        outer = tuple(dict.fromkeys(variable for term in left for variable in term))
        return left + _cross([outer], right, node)
    if node.value == "%in%":
        outer = tuple(dict.fromkeys(variable for term in right for variable in term))
        return _cross(left, [outer], node)
    crossed = _cross(left, right, node)
    return crossed if node.value == ":" else sorted(left + right + crossed, key=len)


def _power(base: list[Term], node: Node) -> list[Term]:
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
    parts: list[tuple[bool, tuple[Term, ...]]] = [(True, ())] if intercept else []
    parts += [(False, (slope,)) for slope in slopes]
    _check_count(bar, len(parts) * len(groupings))
    return [
        RandomTerm(*part, grouping, independent=not part[0])
        for grouping in groupings
        for part in parts
    ]


def separate_calls(terms: Expansion, own: Collection[str]) -> list[Node]:
    """Take smooths and the like out of the fixed terms, unless among a user's `own` functions."""
    calls = []
    for key, term in list(terms.fixed.items()):
        found = [
            x for x in term if x.kind == "call" and x.value in TERM_CALLS and x.value not in own
        ]
        if not found:
            continue
        if len(term) > 1:
            raise InputError(
                f"{found[0].text} cannot be part of {term_text(term)}. To let it vary with another "
                f"column, use its argument {'group' if found[0].value in ('ar1', 'rw') else 'by'}=."
            )
        del terms.fixed[key]
        call = found[0]
        settings = {key: x.value for key, x in zip(call.keywords, call.args, strict=True)}
        for name, x in zip(call.keywords, call.args, strict=True):
            if name in ("bs", "process") and x.kind == "column":
                raise InputError(f'In {call.text}, put the word in quotes: {name}="{x.value}".')
        if call.value != "s" or settings.get("bs") != "re":
            calls.append(call)
        elif len(call.args) == 2 and call.keywords[0] is None:
            terms.random.append(RandomTerm(True, (), tuple(_plain_terms(call.args[0], call)[0])))
        else:
            raise InputError(f"Write {call.text} as (1|g), (1|a:b) or, for a slope, (0 + x|g).")
    return calls
