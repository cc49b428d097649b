"""Split the text of a formula into names, numbers, strings and symbols."""

import re
from typing import NamedTuple

from robustm._design.limits import MAX_LENGTH
from robustm.exceptions import FormulaError

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
      | (?P<name>(?:[A-Za-z_.]|[^\x00-\x7f\s])(?:[A-Za-z0-9_.]|[^\x00-\x7f\s])*)
      | (?P<quoted>`(?:[^`\\]|\\.)*`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>%in%|%/%|%%|\*\*|//|::|&&|\|\||[<>=!]=|[-+*/^%:~&|!<>=,$()\[\]{}])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "\\": "\\", "'": "'", '"': '"', "`": "`"}


class Token(NamedTuple):
    kind: str  # number, name, quoted (a name in backticks), string, symbol or end
    value: str
    start: int
    end: int


def tokenize(text: str) -> list[Token]:
    """Return the tokens, the last of which is of the kind "end"."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Write '.' for all the other columns."
        )
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            problem = "is never closed" if character in "`'\"" else "has no meaning"
            raise syntax_error(text, position, f"{character!r} {problem}")
        kind, value, position = str(match.lastgroup), match.group(), match.end()
        if kind in ("quoted", "string"):
            value = _ESCAPE.sub(_unescape, value[1:-1])
        if kind != "space":
            tokens.append(Token(kind, value, match.start(), position))
    return [*tokens, Token("end", "", position, position)]


def _unescape(match: re.Match[str]) -> str:
    code = match.group(1)
    return chr(int(code[1:], 16)) if len(code) == 5 else _ESCAPED.get(code, match.group())


def syntax_error(text: str, position: int, problem: str, advice: str = "") -> FormulaError:
    """Make an error that shows the text around `position`."""
    start = max(position - 40, 0)
    shown = ("..." if start else "") + text[start : position + 40]
    advice = advice or "A name with spaces or symbols, or a leading digit, goes in `backticks`."
    return FormulaError(f"Cannot read {shown!r}: {problem} at character {position + 1}. {advice}")


def as_written(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    match = _TOKEN.fullmatch(name)
    if match and match.lastgroup == "name" and name != ".":
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"
