"""What to say of a function that a formula calls, but that is not offered."""

from robustm._arguments import nearest
from robustm._design.expressions.functions import BUILTINS
from robustm._design.messages import quote

_ACROSS_ROWS = ("cumsum", "cumprod", "cummax", "cummin")
_OTHER_SPELLINGS = {"shift": "lag", "L": "lag", "Lag": "lag", "F": "lead", "D": "diff"}


def unknown_function(name: str) -> str:
    if name == "offset":
        return "offset() must be a term of its own on the right side, as in y ~ x + offset(z)."
    if name in _OTHER_SPELLINGS:
        return (
            f"There is no function {quote(name)}. Write {_OTHER_SPELLINGS[name]}(x, 1), and pass "
            'panel=("unit", "time"), or time= for one series.'
        )
    if name in _ACROSS_ROWS:
        return (
            f"{name}() looks at other rows, so it is not offered in a formula. Sort the rows and "
            f'compute a column first, as in data["new"] = data["x"].{name}(), or in a panel '
            f'data.groupby("unit")["x"].{name}().'
        )
    # A slip of the fingers keeps the letters; a function that is not here only resembles one.
    shuffled = (known for known in BUILTINS if sorted(known) == sorted(name))
    match = next(shuffled, None) or nearest(name, BUILTINS, cutoff=0.82)
    hint = f"Did you mean {quote(match)}? Otherwise define" if match else "Define"
    return f"There is no function {quote(name)}. {hint} it in Python, or pass it in context=."
