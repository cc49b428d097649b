"""Smooth functions of the coefficients, written with their printed names, and their gradients."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from robustm._design.language.constraints import Scanner, Token
from robustm._design.limits import MAX_DEPTH, MAX_LENGTH
from robustm._design.messages import quote
from robustm.exceptions import FormulaError, InputError

_CALL = re.compile(r"([A-Za-z_][\w.]*)\s*(?=\()")
_EXAMPLE = 'Write, for example, "a / b" or "exp(a) - 1".'
# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "log2": (np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}


class Part(NamedTuple):
    """An expression, or a piece of one, at the estimates."""

    text: str
    value: float
    gradient: np.ndarray


class Bend(NamedTuple):
    """A piece in which the whole is not linear, and how far it can move before that shows."""

    part: Part
    reach: float
    breaks: bool  # whether the whole has no value once the piece has moved that far, to 0


class Function(NamedTuple):
    whole: Part
    bends: list[Bend]


def read_functions(text: str, columns: Sequence[str], values: np.ndarray) -> list[Function]:
    """Evaluate expressions, which commas separate. An aliased coefficient's value is NaN.

    Examples
    --------
    >>> read_functions("a / b", ["a", "b"], np.array([1.0, 2.0]))[0].whole.gradient
    array([ 0.5 , -0.25])
    """
    if not isinstance(text, str) or not text.strip() or len(text) > MAX_LENGTH:
        raise FormulaError(
            f"An expression is a string of 1 to {MAX_LENGTH:,} characters. {_EXAMPLE}"
        )
    with np.errstate(all="ignore"):
        return _Reader(text, list(columns), values).functions()


class _Reader(Scanner):
    """Carries the gradient along with each value, so that the derivatives are exact."""

    symbols = re.compile(r"\*\*|[-+*/^(),=]")
    after_a_name = "=+-*/^),"
    products = ("*", "/", "^")

    def __init__(self, text: str, columns: list[str], values: np.ndarray) -> None:
        self.values, self.bends = values, list[Bend]()
        super().__init__(text, columns)

    def other(self, start: int) -> Token:
        call = _CALL.match(self.text, start)
        if call and call[1] in _FUNCTIONS:
            self.position = call.end()
            return Token("function", list(_FUNCTIONS).index(call[1]), start)
        try:
            return super().other(start)
        except FormulaError as error:
            known = f" The functions are {', '.join(_FUNCTIONS)}." if call else ""
            raise FormulaError(f"{error}{known}") from None

    def unexpected(self) -> FormulaError:
        rest = self.text[self.token.start :]
        problem = f"{quote(rest)} is unexpected" if rest else "it ends too soon"
        advice = 'To test a / b = 1, write "a / b - 1".' if self.token.kind == "=" else _EXAMPLE
        return FormulaError(f"Cannot read the expression {quote(self.text)}: {problem}. {advice}")

    def functions(self) -> list[Function]:
        found = []
        while True:
            self.bends = []
            whole = self.sum(0)
            if self.token.kind not in ("end", ","):
                raise self.unexpected()
            if not whole.gradient.any():
                raise FormulaError(
                    f"{quote(whole.text)} does not vary with any coefficient. {_EXAMPLE}"
                )
            found.append(Function(whole, [x for x in self.bends if x.part.gradient.any()]))
            if not self.accept(","):
                return found

    def part(self, start: int, value: float, gradient: np.ndarray) -> Part:
        text = self.text[start : self.token.start].strip()
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise InputError(
                f"{quote(text)} has no finite {'slope' if np.isfinite(value) else 'value'} at the "
                "estimates. Look for a division by 0, the logarithm or the root of a number that "
                "is not positive, or a number that is too large."
            )
        return Part(text, np.float64(value), gradient)

    def sum(self, depth: int) -> Part:
        start, a = self.token.start, self.product(depth)
        while operator := self.accept("+", "-"):
            sign, b = 1 if operator.kind == "+" else -1, self.product(depth)
            a = self.part(start, a.value + sign * b.value, a.gradient + sign * b.gradient)
        return a

    def product(self, depth: int) -> Part:
        start, a = self.token.start, self.factor(depth)
        while operator := self.accept("*", "/"):
            b = self.factor(depth)
            if operator.kind == "*":
                a = self.part(start, a.value * b.value, a.gradient * b.value + a.value * b.gradient)
            else:
                self.bends.append(Bend(b, abs(b.value), True))
                ratio = a.value / b.value
                a = self.part(start, ratio, (a.gradient - ratio * b.gradient) / b.value)
        return a

    def factor(self, depth: int) -> Part:
        """As in R and Python, -a^2 is -(a^2), and a^b^c is a^(b^c)."""
        if depth > MAX_DEPTH:
            raise FormulaError(f"The expression is nested more than {MAX_DEPTH} deep.")
        start = self.token.start
        if operator := self.accept("+", "-"):
            sign, a = 1 if operator.kind == "+" else -1, self.factor(depth + 1)
            return self.part(start, sign * a.value, sign * a.gradient)
        a = self.atom(depth)
        return self.power(start, a, self.factor(depth + 1)) if self.accept("^", "**") else a

    def power(self, start: int, a: Part, b: Part) -> Part:
        value, gradient = a.value**b.value, np.zeros(len(self.columns))
        if a.gradient.any():
            gradient += b.value * a.value ** (b.value - 1) * a.gradient
            whole = b.value >= 0 and b.value % 1 == 0 and not b.gradient.any()
            if not (whole and b.value < 2):
                self.bends.append(Bend(a, abs(a.value), not whole))
        if b.gradient.any():
            gradient += value * np.log(a.value) * b.gradient
            self.bends.append(Bend(b, 1 / abs(np.log(a.value)), False))
        return self.part(start, value, gradient)

    def atom(self, depth: int) -> Part:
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
            self.bends.append(Bend(a, 1.0, False) if name == "exp" else Bend(a, abs(a.value), True))
            gradient = slope(a.value) * a.gradient if a.gradient.any() else gradient
            return self.part(start, function(a.value), gradient)
        if np.isnan(self.values[place]):
            raise InputError(
                f"{quote(self.columns[place])} is collinear with earlier columns, so it has no "
                "coefficient."
            )
        gradient[place] = 1
        return self.part(start, self.values[place], gradient)
