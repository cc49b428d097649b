"""The one grammar of formulas and expressions: R's, with Python's spellings added.

As in R, a formula and the arithmetic inside its calls share a parse tree. `terms` reads the
top of the tree as model algebra, and `expressions` the rest. No text is ever executed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from robustm._design.language.tokens import Token, syntax_error, tokenize
from robustm._design.limits import MAX_DEPTH
from robustm.exceptions import FormulaError

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "in", "not in")
# From the loosest to the tightest. "not" and "sign" are the places of the prefix operators.
_ORDER = (
    ("~",),
    ("|",),
    ("&",),
    ("not",),
    COMPARISONS,
    ("+", "-"),
    ("*", "/", "//", "%"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("sign",),
    ("^",),
)
_RANK = {operator: rank for rank, operators in enumerate(_ORDER) for operator in operators}
_SPELLINGS = {"**": "^", "||": "|", "&&": "&", "or": "|", "and": "&"}
_R_PACKAGES = ("base", "stats", "splines")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Node:
    """A piece of an expression. Two are equal if they differ only in spacing and quoting.

    kind       value              children
    literal    number or string
    name       the name
    dot
    group                         the expression in parentheses
    prefix     "+", "-" or "!"    the operand
    chain      the operators      operands at one precedence, kept flat so long sums stay shallow
    call       the x of i(f, x)   the function, then its arguments
    keyword    the name           the argument
    attribute  the dotted path    its owner
    list                          the items
    index                         the indexed value, then the indices
    all                           (a bare ":" as an index)
    """

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()
    text: str = field(default="", compare=False)
    quoted: bool = field(default=False, compare=False)
    depth: int = field(default=0, compare=False)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def bare(self) -> "Node":
        """Strip outer parentheses."""
        return self.children[0].bare() if self.kind == "group" else self

    def calls(self, name: str) -> bool:
        return self.kind == "call" and self.children[0] == Node("name", name)


@lru_cache(maxsize=64)
def parse(text: str) -> Node:
    """Parse a formula or an expression."""
    parser = _Parser(text)
    node = parser.expression(0)
    if parser.token.kind != "end":
        raise parser.unexpected()
    return node


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, tokenize(text)
        self.position = self.nesting = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    @property
    def following(self) -> Token:
        return self.tokens[min(self.position + 1, len(self.tokens) - 1)]

    def accept(self, symbol: str) -> bool:
        found = self.token[:2] == ("symbol", symbol)
        self.position += found
        return found

    def unexpected(self) -> FormulaError:
        token = self.token
        if token.kind == "end":
            advice = "Complete the last term, and close every bracket."
            return syntax_error(self.text, token.start, "it ends too soon", advice)
        advice = "Write the column's name alone, without the table's." if token.value == "$" else ""
        return syntax_error(self.text, token.start, f"{token.value[:40]!r} is unexpected", advice)

    def node(self, start: int, kind: str, value: Any = None, *children: Node) -> Node:
        depth = 1 + max((child.depth for child in children), default=0)
        self.check_depth(depth)
        text = self.text[start : self.tokens[self.position - 1].end]
        return Node(kind, value, children, text, depth=depth)

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise FormulaError(
                f"The formula is nested more than {MAX_DEPTH} deep, which is the limit. "
                "Compute some of it as columns of the data."
            )

    def expression(self, floor: int) -> Node:
        """Parse as far as the operators rank at least `floor`."""
        self.nesting += 1
        self.check_depth(self.nesting)
        start, left = self.token.start, self.operand()
        while (rank := _RANK.get(self.operator(), -1)) >= floor:
            operators, operands = [], [left]
            while _RANK.get(operator := self.operator(), -1) == rank:
                self.position += len(operator.split())
                operators.append(operator)
                # A power takes all the later powers as its exponent: 2^3^2 is 2^(3^2).
                operands.append(self.expression(rank if operator == "^" else rank + 1))
            left = self.node(start, "chain", tuple(operators), *operands)
        self.nesting -= 1
        return left

    def operator(self) -> str:
        """Return the binary operator that comes next, or ""."""
        kind, value = self.token[:2]
        if kind == "name" and value == "not":
            return "not in" if self.following[:2] == ("name", "in") else ""
        if kind == "symbol" or (kind == "name" and value in ("and", "or", "in")):
            return _SPELLINGS.get(value, value)
        return ""

    def operand(self) -> Node:
        token, after = self.token, self.following
        negates = after.kind not in ("symbol", "end") or after.value == "("
        if token[:2] == ("symbol", "!") or (token[:2] == ("name", "not") and negates):
            self.position += 1
            return self.node(token.start, "prefix", "!", self.expression(_RANK["not"]))
        if token.kind == "symbol" and token.value in ("+", "-", "~"):
            self.position += 1
            sign = "!" if token.value == "~" else token.value  # NumPy's "not" binds like a sign
            return self.node(token.start, "prefix", sign, self.expression(_RANK["sign"]))
        return self.suffixes(token.start, self.atom())

    def atom(self) -> Node:
        if self.token.value in _R_PACKAGES and self.following[:2] == ("symbol", "::"):
            self.position += 2
        token = self.token
        if token.kind == "end" or (token.kind == "symbol" and token.value not in _CLOSERS):
            raise self.unexpected()
        self.position += 1
        if token.kind == "symbol":
            return self.bracketed(token)
        if token.kind == "number":
            digits = token.value.removesuffix("L")
            exact = digits.isdigit() and len(digits) < 20
            return self.node(token.start, "literal", int(digits) if exact else float(digits))
        if token.kind == "string":
            return self.node(token.start, "literal", token.value)
        if token[:2] == ("name", "."):
            return self.node(token.start, "dot")
        text = self.text[token.start : token.end]
        return Node("name", token.value, (), text, quoted=token.kind == "quoted")

    def bracketed(self, opener: Token) -> Node:
        items = self.items(_CLOSERS[opener.value])
        single = len(items) == 1 and self.tokens[self.position - 2][:2] != ("symbol", ",")
        if opener.value == "(" and single:
            return self.node(opener.start, "group", None, *items)
        if opener.value == "{" and single:  # formulaic's spelling of I()
            return self.node(opener.start, "call", None, Node("name", "I", text="I"), *items)
        return self.node(opener.start, "list", None, *items)

    def suffixes(self, start: int, node: Node) -> Node:
        """Parse the calls, indices and attributes that follow an atom."""
        while True:
            token = self.token
            if self.accept("("):
                node = self.node(start, "call", None, node, *self.items(")", keywords=True))
                node = _unquote(node)
            elif self.accept("["):
                node = self.node(start, "index", None, node, *self.items("]", slices=True))
            elif token.kind == "name" and token.value[0] == "." and len(token.value) > 1:
                self.position += 1
                node = self.node(start, "attribute", token.value[1:], node)
            else:
                return node

    def items(self, closer: str, *, keywords: bool = False, slices: bool = False) -> list[Node]:
        items: list[Node] = []
        while not self.accept(closer):
            token = self.token
            if keywords and token.kind != "symbol" and self.following[:2] == ("symbol", "="):
                self.position += 2
                items.append(self.node(token.start, "keyword", token.value, self.expression(1)))
            elif slices and self.accept(":"):
                items.append(self.node(token.start, "all"))
            else:
                items.append(self.expression(1))
            if not self.accept(",") and self.token[:2] != ("symbol", closer):
                raise self.unexpected()
        return items


def _unquote(call: Node) -> Node:
    """Read patsy's Q("unit price") as the name that it quotes."""
    if call.calls("Q") and len(call.children) == 2 and call.children[1].kind == "literal":
        return replace(
            call, kind="name", value=str(call.children[1].value), children=(), quoted=True
        )
    return call
