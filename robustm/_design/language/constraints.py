"""Linear hypotheses about the coefficients, written with their printed names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustm._design.limits import MAX_DEPTH, MAX_LENGTH, check_size
from robustm._design.messages import quote, suggestion
from robustm.exceptions import FormulaError

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_BACKTICKS = re.compile(r"`([^`]*)`")
_NAME_LIKE = re.compile(r"(?:\[[^\]]*\]|\([^)]*\)|[^\s=+\-*/,])+")
_EXAMPLE = 'Write, for example, "a = 0", "a = 2*b" or "a = 0, b = 0".'


class Token(NamedTuple):
    kind: str  # "name", "number", "end", or the symbol itself
    value: float  # a number, or a name's position
    start: int


def parse_constraints(
    text: str, columns: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return L (q, p), values (q,) and labels for the hypothesis L @ params = values.

    Commas separate constraints, "a = b = 0" is two, and a bare "a - b" is tested against 0.

    Examples
    --------
    >>> parse_constraints("a = 2*b + 1", ["a", "b"])
    (array([[ 1., -2.]]), array([1.]), ('a = 2*b + 1',))
    """
    if not isinstance(text, str) or not text.strip() or len(text) > MAX_LENGTH:
        raise FormulaError(
            f"A hypothesis is a string of 1 to {MAX_LENGTH:,} characters. {_EXAMPLE}"
        )
    reader = _Reader(text, list(columns))
    with np.errstate(all="ignore"):
        found = reader.constraints()
    for row, label in found:
        if not np.isfinite(row).all():
            raise FormulaError(f"{quote(label)} divides by 0, or has a number that is too large.")
        if not row[:-1].any():
            raise FormulaError(f"{quote(label)} says nothing about a coefficient. {_EXAMPLE}")
    rows = np.array([row for row, _ in found])
    return rows[:, :-1] + 0.0, 0.0 - rows[:, -1], tuple(label for _, label in found)


class Scanner:
    """Splits text into the printed names of coefficients, numbers and symbols."""

    symbols = re.compile(r"==?|[-+*/(),]")
    after_a_name = "=+-*/),"
    products: tuple[str, ...] = ("*", "/")

    def __init__(self, text: str, columns: list[str]) -> None:
        self.text, self.columns = text, columns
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
        if symbol := self.symbols.match(text, start):
            self.position = symbol.end()
            return Token(symbol[0].replace("==", "="), 0, start)
        return self.other(start)

    def other(self, start: int) -> Token:
        """Read what is none of those."""
        text, quoted = self.text, _BACKTICKS.match(self.text, start)
        unknown = quoted[1] if quoted else _NAME_LIKE.findall(text[start : start + 200])[0]
        hint = suggestion(unknown, self.columns, "coefficients")
        raise FormulaError(f"There is no coefficient {quote(unknown)}. {hint}")

    def name_at(self, start: int) -> str | None:
        for length in self.lengths:
            name, after = self.text[start : start + length], self.text[start + length :][:1]
            if name in self.places and (not after.strip() or after in self.after_a_name):
                return name
        return None

    def means_number(self, name: str, number: re.Match[str]) -> bool:
        """Settle whether 2020 is a number or the coefficient of that name."""
        if len(name) != len(number[0]):
            return len(name) < len(number[0])
        if any(map(_NUMBER.fullmatch, _BACKTICKS.findall(self.text))):  # those are the names
            return True
        before, after = self.text[: number.start()].rstrip(), self.text[number.end() :].lstrip()
        if self.on_right or before.endswith(self.products) or after.startswith(self.products):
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


class _Reader(Scanner):
    """Reads each side as a vector: the multiples of the coefficients, then a constant."""

    def unexpected(self) -> FormulaError:
        rest = self.text[self.token.start :]
        problem = f"{quote(rest)} is unexpected" if rest else "it ends too soon"
        return FormulaError(f"Cannot read the hypothesis {quote(self.text)}: {problem}. {_EXAMPLE}")

    def constraints(self) -> list[tuple[np.ndarray, str]]:
        found: list[tuple[np.ndarray, str]] = []
        while True:
            left, label = self.side()
            if self.token.kind != "=":
                found.append((left, f"{label} = 0"))
            while self.accept("="):
                right, right_label = self.side()
                found.append((left - right, f"{label} = {right_label}"))
                left, label = right, right_label
                check_size(len(found), len(self.columns), "Test fewer constraints.")
            if self.token.kind == "end":
                return found
            if not self.accept(","):
                raise self.unexpected()

    def side(self) -> tuple[np.ndarray, str]:
        start = self.token.start
        return self.sum(0), self.text[start : self.token.start].strip()

    def sum(self, depth: int) -> np.ndarray:
        total = self.product(depth)
        while sign := self.accept("+", "-"):
            total = total + (1 if sign.kind == "+" else -1) * self.product(depth)
        return total

    def product(self, depth: int) -> np.ndarray:
        left = self.factor(depth)
        while operator := self.accept("*", "/"):
            right = self.factor(depth)
            if right[:-1].any() and (operator.kind == "/" or left[:-1].any()):
                raise FormulaError(
                    f"The hypothesis {quote(self.text)} is not linear: coefficients can be "
                    "multiplied and divided by numbers only."
                )
            if right[:-1].any():
                left, right = right, left
            left = left * right[-1] if operator.kind == "*" else left / right[-1]
        return left

    def factor(self, depth: int) -> np.ndarray:
        if depth > MAX_DEPTH:
            raise FormulaError(f"The hypothesis is nested more than {MAX_DEPTH} deep.")
        if sign := self.accept("+", "-"):
            return (1 if sign.kind == "+" else -1) * self.factor(depth + 1)
        if self.accept("("):
            inner = self.sum(depth + 1)
            if not self.accept(")"):
                raise self.unexpected()
            return inner
        token, vector = self.accept("name", "number"), np.zeros(len(self.columns) + 1)
        if token is None:
            raise self.unexpected()
        if token.kind == "name":
            vector[int(token.value)] = 1
        else:
            vector[-1] = token.value
        return vector
