"""Calls that stand for model algebra: i(f, x) is a product, and lag(x, 1:3) a sum."""

from collections.abc import Sequence
from dataclasses import replace

from robustm._design.language.syntax import Node

# fixest's letters, and what each function does.
LAGS = {"lag": "lag", "lead": "lead", "diff": "diff", "l": "lag", "f": "lead", "d": "diff"}
SHORTHANDS = ("i", *LAGS)

_MOST_LAGS = 1000


def written_out(call: Node, hidden: frozenset[str]) -> Node | None:
    """Return the algebra that a call stands for, if any. `hidden` are the caller's functions."""
    if call.kind != "call" or call.value is not None or call.children[0].kind != "name":
        return None
    name = call.children[0].value
    if name in hidden or name not in SHORTHANDS:
        return None
    return _product(call) if name == "i" else _sum(call)


def multiplier(variable: Node) -> Node | None:
    """Return the x of what was written as i(f, x)."""
    bare = variable.bare()
    return bare.value if bare.kind == "call" else None


def multipliers(variables: Sequence[Node], term: tuple[int, ...]) -> set[int]:
    """Return the variables of a term that were written as the x of i(f, x)."""
    written = {multiplier(variables[k]) for k in term} - {None}
    return {k for k in term if variables[k].bare() in written} if written else set()


def first_argument(call: Node) -> Node:
    given = call.children[1:]
    named = (x.children[0] for x in given if x.kind == "keyword" and x.value == "f")
    return next(named, None) or next(x for x in given if x.kind != "keyword")


def _second(call: Node, keywords: tuple[str, ...]) -> tuple[int, Node] | None:
    """Find the second argument, by its name or else by its position."""
    arguments = list(enumerate(call.children))[1:]
    named = [
        (k, x.children[0]) for k, x in arguments if x.kind == "keyword" and x.value in keywords
    ]
    plain = [(k, x) for k, x in arguments if x.kind != "keyword"]
    return next(iter(named or plain[1:]), None)


def _product(call: Node) -> Node | None:
    found = _second(call, ("var",))
    if found is None or _numbers(found[1]) is not None or found[1].bare().kind == "literal":
        return None
    place, x = found
    if x.bare().kind in ("chain", "prefix", "dot"):  # arithmetic here, and not model algebra
        x = Node("call", None, (Node("name", "I", text="I"), x), x.text)
    # An empty argument keeps the place, and the value keeps i(f, x) apart from i(f, z).
    blank = Node("literal", None)
    if call.children[place].kind == "keyword":
        blank = replace(call.children[place], children=(blank,))
    children = (*call.children[:place], blank, *call.children[place + 1 :])
    factor = replace(call, value=x.bare(), children=children)
    return Node("chain", (":",), (factor, x), call.text)


def _sum(call: Node) -> Node | None:
    found = _second(call, ("k", "lag", "lead"))
    if found is None or len(call.children) != 3 or len(lags := _numbers(found[1]) or []) < 2:
        return None
    function, x = call.children[0], call.children[3 - found[0]]
    x = x.children[0] if x.kind == "keyword" and x.value == "x" else x
    calls = (
        Node("call", None, (function, x, Node("literal", k)), f"{function.text}({x.text}, {k})")
        for k in lags
    )
    return Node("chain", ("+",) * (len(lags) - 1), tuple(calls), call.text)


def _numbers(node: Node) -> list[int] | None:
    """Read whole numbers that are written out, as in -2:2 or c(1, 12)."""
    node = node.bare()
    if node.kind == "literal":
        return [node.value] if isinstance(node.value, int) else None
    items = node.children[1:] if node.calls("c") else node.children
    parts = [_numbers(item) for item in items]
    if not parts or None in parts:
        return None
    flat = [number for part in parts for number in part or ()]
    if node.kind == "prefix" and node.value == "-":
        return [-number for number in flat]
    if node.kind == "chain" and node.value == (":",) and len(flat) == 2:
        way = 1 if flat[1] >= flat[0] else -1
        few = abs(flat[1] - flat[0]) < _MOST_LAGS
        return list(range(flat[0], flat[1] + way, way)) if few else None
    return flat if node.kind == "list" or node.calls("c") else None
