"""Expressions in the coefficients, written with their printed names, and their gradients.

A linear constraint is such an expression at the origin: its gradient is a row of the matrix.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from robustm._design.limits import MAX_DEPTH, MAX_LENGTH
from robustm._design.messages import quote, suggestion
from robustm.exceptions import FormulaError, InputError

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_BACKTICKS = re.compile(r"`([^`]*)`")
_NAME_LIKE = re.compile(r"(?:\[[^\]]*\]|\([^)]*\)|[^\s=+\-*/,])+")
_CALL = re.compile(r"([A-Za-z_][\w.]*)\s*(?=\()")
# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "log2": (np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}


class Dialect(NamedTuple):
    article: str
    noun: str
    example: str
    products: str
    symbols: re.Pattern[str]


LINEAR = Dialect(
    "A",
    "hypothesis",
    'Write, for example, "a = 0", "a = 2*b" or "a = 0, b = 0".',
    "*/",
    re.compile(r"==?|[-+*/(),]"),
)
SMOOTH = Dialect(
    "An",
    "expression",
    'Write, for example, "a / b" or "exp(a) - 1".',
    "*/^",
    re.compile(r"\*\*|[-+*/^(),=]"),
)


class Token(NamedTuple):
    kind: str  # "name", "number", "function", "end", or the symbol itself
    value: float  # a number, or the position of a name or a function
    start: int


class Expression(NamedTuple):
    """An expression, or a piece of one, at the estimates."""

    text: str
    value: float
    gradient: np.ndarray


class Nonlinearity(NamedTuple):
    """A piece in which the whole is not linear, and how far it can move before that shows."""

    part: Expression
    reach: float
    breaks: bool  # whether the whole has no value once the piece has moved that far, to 0


class Function(NamedTuple):
    whole: Expression
    nonlinear: list[Nonlinearity]


def read_functions(text: str, columns: Sequence[str], values: np.ndarray) -> list[Function]:
    """Evaluate expressions, which commas separate. An aliased coefficient's value is NaN.

    Examples
    --------
    >>> read_functions("a / b", ["a", "b"], np.array([1.0, 2.0]))[0].whole.gradient
    array([ 0.5 , -0.25])
    """
    reader, found = Reader(text, columns, values), []
    with np.errstate(all="ignore"):
        for _ in reader.items():
            whole = reader.sum(0)
            if reader.token.kind not in ("end", ","):
                raise reader.unexpected()
            if not whole.gradient.any():
                raise FormulaError(
                    f"{quote(whole.text)} does not vary with any coefficient. {SMOOTH.example}"
                )
            found.append(Function(whole, [x for x in reader.pieces if x.part.gradient.any()]))
    return found


class Reader:
    """Carries the gradient along with each value, so that the derivatives are exact.

    Without `values`, it reads only what is linear, and takes every coefficient as 0.
    """

    def __init__(self, text: str, columns: Sequence[str], values: np.ndarray | None = None) -> None:
        self.linear = values is None
        self.dialect = dialect = LINEAR if self.linear else SMOOTH
        if not isinstance(text, str) or not text.strip() or len(text) > MAX_LENGTH:
            raise FormulaError(
                f"{dialect.article} {dialect.noun} is a string of 1 to {MAX_LENGTH:,} characters. "
                + dialect.example
            )
        self.text, self.columns = text, list(columns)
        self.values = np.zeros(len(columns)) if values is None else values
        self.pieces: list[Nonlinearity] = []
        self.places = {name: place for place, name in enumerate(columns)}
        self.lengths = sorted({len(name) for name in columns if name}, reverse=True)
        self.position = 0
        self.on_right = False
        self.token = self.scan()

    def scan(self) -> Token:
        """Read a token. Names can hold any symbol, so the longest printed name goes first."""
        text = self.text
        while text[self.position : self.position + 1].isspace():
            self.position += 1
        start = self.position
        if start == len(text):
            return Token("end", 0, start)
        number, name = _NUMBER.match(text, start), self.name_at(start)
        if name and not (number and self.means_number(name, number)):
            self.position += len(name)
            return Token("name", self.places[name], start)
        if (quoted := _BACKTICKS.match(text, start)) and quoted[1] in self.places:
            self.position = quoted.end()
            return Token("name", self.places[quoted[1]], start)
        if number:
            self.position = number.end()
            return Token("number", float(number[0]), start)
        if symbol := self.dialect.symbols.match(text, start):
            self.position = symbol.end()
            return Token(symbol[0].replace("==", "="), 0, start)
        call = None if self.linear else _CALL.match(text, start)
        if call and call[1] in _FUNCTIONS:
            self.position = call.end()
            return Token("function", list(_FUNCTIONS).index(call[1]), start)
        unknown = quoted[1] if quoted else _NAME_LIKE.findall(text[start : start + 200])[0]
        hint = suggestion(unknown, self.columns, "coefficients")
        known = f" The functions are {', '.join(_FUNCTIONS)}." if call else ""
        raise FormulaError(f"There is no coefficient {quote(unknown)}. {hint}{known}")

    def name_at(self, start: int) -> str | None:
        followers = "=+-)," + self.dialect.products
        for length in self.lengths:
            name, after = self.text[start : start + length], self.text[start + length :][:1]
            if name in self.places and (not after.strip() or after in followers):
                return name
        return None

    def means_number(self, name: str, number: re.Match[str]) -> bool:
        """Settle whether 2020 is a number or the coefficient of that name."""
        if len(name) != len(number[0]):
            return len(name) < len(number[0])
        if any(map(_NUMBER.fullmatch, _BACKTICKS.findall(self.text))):  # those are the names
            return True
        before, after = self.text[: number.start()].rstrip(), self.text[number.end() :].lstrip()
        products = tuple(self.dialect.products)
        if self.on_right or before.endswith(products) or after.startswith(products):
            raise FormulaError(
                f"In {quote(self.text)}, {name} could be a number or a coefficient. Put the "
                f"coefficients in backticks, as in `{name}`."
            )
        return False

    def accept(self, *kinds: str) -> Token | None:
        token = self.token
        if token.kind not in kinds:
            return None
        self.on_right = token.kind == "=" or (self.on_right and token.kind != ",")
        self.token = self.scan()
        return token

    def unexpected(self) -> FormulaError:
        rest, advice = self.text[self.token.start :], self.dialect.example
        problem = f"{quote(rest)} is unexpected" if rest else "it ends too soon"
        if self.token.kind == "=" and not self.linear:
            advice = 'To test a / b = 1, write "a / b - 1".'
        return FormulaError(
            f"Cannot read the {self.dialect.noun} {quote(self.text)}: {problem}. {advice}"
        )

    def items(self) -> Iterator[None]:
        """Pause at the start of each item between commas, for the caller to read it."""
        yield
        while self.accept(","):
            self.pieces = []
            yield
        if self.token.kind != "end":
            raise self.unexpected()

    def part(self, start: int, value: float, gradient: np.ndarray) -> Expression:
        text = self.text[start : self.token.start].strip()
        if not self.linear and not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise InputError(
                f"{quote(text)} has no finite {'slope' if np.isfinite(value) else 'value'} at the "
                "estimates. Look for a division by 0, the logarithm or the root of a number that "
                "is not positive, or a number that is too large."
            )
        return Expression(text, np.float64(value), gradient)

    def sum(self, depth: int) -> Expression:
        start, a = self.token.start, self.product(depth)
        while operator := self.accept("+", "-"):
            sign, b = 1 if operator.kind == "+" else -1, self.product(depth)
            a = self.part(start, a.value + sign * b.value, a.gradient + sign * b.gradient)
        return a

    def product(self, depth: int) -> Expression:
        start, a = self.token.start, self.factor(depth)
        while operator := self.accept("*", "/"):
            b = self.factor(depth)
            if self.linear and b.gradient.any() and (operator.kind == "/" or a.gradient.any()):
                raise FormulaError(
                    f"The hypothesis {quote(self.text)} is not linear: coefficients can be "
                    "multiplied and divided by numbers only."
                )
            if operator.kind == "*":
                a = self.part(start, a.value * b.value, a.gradient * b.value + a.value * b.gradient)
            else:
                self.pieces.append(Nonlinearity(b, abs(b.value), True))
                ratio = a.value / b.value
                a = self.part(start, ratio, (a.gradient - ratio * b.gradient) / b.value)
        return a

    def factor(self, depth: int) -> Expression:
        """As in R and Python, -a^2 is -(a^2), and a^b^c is a^(b^c)."""
        if depth > MAX_DEPTH:
            raise FormulaError(f"The {self.dialect.noun} is nested more than {MAX_DEPTH} deep.")
        start = self.token.start
        if operator := self.accept("+", "-"):
            sign, a = 1 if operator.kind == "+" else -1, self.factor(depth + 1)
            return self.part(start, sign * a.value, sign * a.gradient)
        a = self.atom(depth)
        return self.power(start, a, self.factor(depth + 1)) if self.accept("^", "**") else a

    def power(self, start: int, a: Expression, b: Expression) -> Expression:
        value, gradient = a.value**b.value, np.zeros(len(self.columns))
        if a.gradient.any():
            gradient += b.value * a.value ** (b.value - 1) * a.gradient
            whole = b.value >= 0 and b.value % 1 == 0 and not b.gradient.any()
            if not (whole and b.value < 2):
                self.pieces.append(Nonlinearity(a, abs(a.value), not whole))
        if b.gradient.any():
            gradient += value * np.log(a.value) * b.gradient
            self.pieces.append(Nonlinearity(b, 1 / abs(np.log(a.value)), False))
        return self.part(start, value, gradient)

    def atom(self, depth: int) -> Expression:
        start, gradient = self.token.start, np.zeros(len(self.columns))
        if self.accept("("):
            inner = self.sum(depth + 1)
            if not self.accept(")"):
                raise self.unexpected()
            return inner
        token = self.accept("name", "number", "function")
        if token is None:
            raise self.unexpected()
        if token.kind == "number":
            return self.part(start, token.value, gradient)
        place = int(token.value)
        if token.kind == "function":
            name, a = list(_FUNCTIONS)[place], self.atom(depth + 1)
            function, slope = _FUNCTIONS[name]
            self.pieces.append(
                Nonlinearity(a, 1.0, False)
                if name == "exp"
                else Nonlinearity(a, abs(a.value), True)
            )
            gradient = slope(a.value) * a.gradient if a.gradient.any() else gradient
            return self.part(start, function(a.value), gradient)
        if np.isnan(self.values[place]):
            raise InputError(
                f"{quote(self.columns[place])} is collinear with earlier columns, so it has no "
                "coefficient."
            )
        gradient[place] = 1
        return self.part(start, self.values[place], gradient)
