"""Formula text to a syntax tree, with R's operators and precedence.

The parser of the formulae package lacks ``^``, ``||`` and ``1e-3`` and is slow to import.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, NoReturn

from cpgbayes import limits
from cpgbayes.errors import InputError

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>{_NAME})
    |(?P<quoted>`(?:[^`]|``)+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%/%|%%|\*\*|\|\||[=!<>]=|[-+*/^:|&!<>~=(),])
    |(?P<other>\S)""",
    re.VERBOSE,
)
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "pi": 3.141592653589793}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# An operator with a higher number binds more tightly.
_PRECEDENCE = (
    {"|": 1, "||": 1, "&": 2}
    | dict.fromkeys(COMPARISONS, 4)
    | {"+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, "%%": 7, "%/%": 7, ":": 8, "^": 10, "**": 10}
)
_PREFIX_PRECEDENCE = {"!": 3, "-": 9, "+": 9}
_POWERS = ("^", "**")

# The parser never makes a "learnt" node, which stands for columns such as a smooth's straight line.
type NodeKind = Literal[
    "column", "literal", "call", "brackets", "prefix", "binary", "sum", "learnt"
]


@dataclass(frozen=True)
class Node:
    """A piece of a formula. Two pieces are equal if their text, spaced in one way, is equal.

    Attributes
    ----------
    text : str
        The piece with standard spacing, which can be parsed again.
    kind : str
    value
        By `kind`: the name of a column or of the function called; a literal's number, text or
        boolean; the operator of a prefix or binary node; the sign of each part of a sum; None
        for brackets.
    args : tuple of Node
        The operands, or the arguments of a call.
    keywords : tuple
        For a call, the name of each argument, or None where it is given by position.
    depth : int
        How many levels of nodes lie below this one.
    """

    text: str
    kind: NodeKind
    value: Any = field(compare=False)
    args: tuple["Node", ...] = field(default=(), compare=False)
    keywords: tuple[str | None, ...] = field(default=(), compare=False)
    depth: int = field(default=0, compare=False)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all that are inside it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    @property
    def columns(self) -> tuple[str, ...]:
        """The table columns used, in order of appearance."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))

    @property
    def label(self) -> str:
        """The text used in parameter names, where a bare column needs no backticks."""
        return self.value if self.kind == "column" else self.text


def column_node(name: str) -> Node:
    """Return the node for a column, in backticks if its name needs them."""
    plain = re.fullmatch(_NAME, name) and name not in _CONSTANTS and name != "."
    return Node(name if plain else f"`{name.replace('`', '``')}`", "column", name)


def parse(text: str) -> tuple[Node | None, Node]:
    """Return the two sides of a formula; the left is None if there is none."""
    limits.check_limit(
        "The formula has", len(text), "characters", limits.FORMULA_CHARACTERS, "Shorten it."
    )
    parser = _Parser(text)
    one_sided = parser.accept("~")
    left = None
    right = parser.expression()
    if not one_sided and parser.accept("~"):
        left = right
        right = parser.expression()
    if parser.peek():
        parser.fail("an operator such as +")
    return left, right


def _check_depth(depth: int) -> None:
    remedy = "Compute the expression as a column of the table."
    limits.check_limit("The formula nests", depth, "levels deep", limits.FORMULA_DEPTH, remedy)


def _branch(
    text: str,
    kind: NodeKind,
    value: str | tuple[str, ...] | None,
    args: list[Node],
    keywords: tuple[str | None, ...] = (),
) -> Node:
    """Return a node that has others below it."""
    depth = 1 + max((arg.depth for arg in args), default=0)
    _check_depth(depth)
    return Node(text, kind, value, tuple(args), keywords, depth)


class _Token(NamedTuple):
    kind: str | None  # a group of `_TOKEN`, or "end"
    text: str
    start: int  # its position in the formula


class _Parser:
    """A recursive descent parser, which reads operators by precedence climbing."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(match.lastgroup, match.group(), match.start()) for match in _TOKEN.finditer(text)
        ]
        # Two, so that looking one token past the end is safe.
        self.tokens += [_Token("end", "", len(text))] * 2
        self.position = 0
        self.depth = 0

    def peek(self, ahead: int = 0) -> str:
        """Return the text of a coming token, and stay before it."""
        return self.tokens[self.position + ahead].text

    def take(self) -> str:
        """Return the text of the next token, and move past it."""
        self.position += 1
        return self.peek(-1)

    def accept(self, symbol: str) -> bool:
        """Move past the next token if it is `symbol`, and say whether it was."""
        found = self.peek() == symbol
        if found:
            self.position += 1
        return found

    def fail(self, expected: str) -> NoReturn:
        kind, token, start = self.tokens[self.position]
        found = "it ends" if kind == "end" else f"found {token!r} at character {start + 1}"
        hint = ""
        if token in ("`", "'", '"'):
            hint = " The quotation mark is never closed."
        elif token == "~":
            hint = " A formula has one ~, after the response."
        elif token == "$":
            hint = " Name the column alone, without its table."
        elif kind in ("name", "number", "other"):
            hint = " Put a column name with spaces or symbols in backticks, as in `catch (kg)`."
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        raise InputError(
            f"Cannot read the formula {shown!r}: expected {expected}, but {found}.{hint}"
        )

    def expression(self, weakest: int = 1) -> Node:
        """Read on until an operator whose precedence is below `weakest`."""
        _check_depth(self.depth)
        self.depth += 1
        left = self.operand()
        while (precedence := _PRECEDENCE.get(self.peek(), 0)) >= weakest:
            if self.peek() in ("+", "-"):
                left = self.sum(left)
                continue
            operator = self.take()
            # Powers group from the right, as in 2^(3^2), and all other operators from the left.
            right = self.expression(precedence if operator in _POWERS else precedence + 1)
            gap = "" if operator in ("^", ":", "/") else " "
            text = f"{left.text}{gap}{operator}{gap}{right.text}"
            left = _branch(text, "binary", operator.replace("**", "^"), [left, right])
        self.depth -= 1
        return left

    def sum(self, first: Node) -> Node:
        """Read a run of + and - as one flat node, so that many terms do not make a deep tree."""
        signs = ["+"]
        args = [first]
        parts = [first.text]
        while self.peek() in ("+", "-"):
            signs.append(self.take())
            args.append(self.expression(_PRECEDENCE["*"]))
            parts += [signs[-1], args[-1].text]
        return _branch(" ".join(parts), "sum", tuple(signs), args)

    def operand(self) -> Node:
        """Read a column, literal, call or bracketed expression, with any sign before it."""
        kind, token, _ = self.tokens[self.position]
        if token in _PREFIX_PRECEDENCE:
            inner = self.expression(_PREFIX_PRECEDENCE[self.take()])
            return _branch(token + inner.text, "prefix", token, [inner])
        if self.accept("("):
            inner = self.expression()
            if not self.accept(")"):
                self.fail("a closing bracket")
            return _branch(f"({inner.text})", "brackets", None, [inner])
        if kind not in ("number", "string", "quoted", "name"):
            self.fail("a column, number or function")
        self.take()
        if kind == "number":
            return Node(token, "literal", float(token.removesuffix("L")))
        if kind == "string":
            return Node(token, "literal", token[1:-1])
        if kind == "quoted":
            return column_node(token[1:-1].replace("``", "`"))
        if self.peek() == ":" == self.peek(1):
            raise InputError(f"Leave the package name {token}:: out of the formula.")
        if self.accept("("):
            return self.call(token)
        if token == ".":
            raise InputError("A formula cannot use '.' for all other columns. Name each column.")
        if token in _CONSTANTS:
            return Node(token, "literal", _CONSTANTS[token])
        return column_node(token)

    def call(self, name: str) -> Node:
        """Read the arguments of a call, whose opening bracket has been taken."""
        args: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(")"):
            if args and not self.accept(","):
                self.fail("a comma or a closing bracket")
            keyword = None
            if self.tokens[self.position].kind == "name" and self.peek(1) == "=":
                keyword = self.take()
                self.take()  # the = sign
            arg = self.expression()
            # R's T and F count only as settings, since T is also a common name for a column.
            if keyword and arg.text in ("T", "F"):
                arg = Node(arg.text, "literal", arg.text == "T")
            args.append(arg)
            keywords.append(keyword)
        parts = [
            f"{keyword}={arg.text}" if keyword else arg.text
            for keyword, arg in zip(keywords, args, strict=True)
        ]
        return _branch(f"{name}({', '.join(parts)})", "call", name, args, tuple(keywords))
