"""Read the top of a formula's parse tree as model algebra, with R's rules."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, groupby
from typing import NamedTuple

from robustm._design import engine
from robustm._design.language.shorthands import multipliers, written_out
from robustm._design.language.syntax import Node, parse
from robustm._design.language.tokens import as_written
from robustm._design.limits import MAX_EXPANSION, MAX_ORDER, MAX_TERMS
from robustm._design.messages import quote
from robustm.exceptions import FormulaError

_ALGEBRA = {"+", "-", "*", "/", ":", "^", "%in%"}


@dataclass(frozen=True)
class Model:
    """The right side of a formula, expanded. Terms and offsets refer to `variables` by position."""

    variables: tuple[Node, ...]  # in order of appearance, including those later subtracted
    terms: tuple[tuple[int, ...], ...]  # by degree, then as written
    offsets: tuple[int, ...]
    intercept: bool
    idle_powers: tuple[str, ...]  # such as x^2, which is just x
    absorbed: tuple[tuple[Node, ...], ...] = ()  # the factors after '|', each a crossing
    random: tuple["RandomTerm", ...] = ()

    @property
    def has_constant_column(self) -> bool:
        return self.intercept and not self.absorbed


class RandomTerm(NamedTuple):
    """One factor of a term such as ``(1 + x | a/b)``."""

    model: Model
    factor: tuple[Node, ...]  # a crossing
    correlated: bool
    text: str


def name_of(variable: Node) -> str:
    """Print a column under its own name, and anything else as it was written."""
    bare = variable.bare()
    if bare.kind == "name" and not bare.text.startswith("Q("):
        return str(bare.value)
    return " ".join(line.strip() for line in variable.text.splitlines())


def split_formula(formula: str) -> tuple[Node, Node]:
    """Return the response and the right side."""
    if not isinstance(formula, str):
        raise FormulaError(
            f'The formula must be a string such as "y ~ x", not {type(formula).__name__}.'
        )
    tree = parse(formula) if "~" in formula and not formula.lstrip().startswith("~") else None
    if tree is not None and tree.kind == "chain" and tree.value == ("~", "~") and "|" in formula:
        raise _not_supported(formula)
    if tree is None or tree.kind != "chain" or tree.value != ("~",):
        raise FormulaError(
            f"The formula {quote(formula)} needs a response, one '~' and then the predictors, "
            'as in "y ~ x + z".'
        )
    return tree.children[0], tree.children[1]


@lru_cache(maxsize=32)
def expand(formula: str, others: tuple[str, ...], hidden: frozenset[str] = frozenset()) -> Model:
    """Expand the right side, where "." stands for the columns `others`.

    `hidden` names the shorthands that the caller's own functions hide.
    """
    response, right = split_formula(formula)
    absorbed: tuple[tuple[Node, ...], ...] = ()
    if right.kind == "chain" and right.value == ("|",):
        right, absorbed = right.children[0], tuple(dict.fromkeys(_factors(right.children[1])))
        named = {node.value for factor in absorbed for node in factor if node.kind == "name"}
        others = tuple(name for name in others if name not in named)
    bars = (node.children[1] for node in right.walk() if _is_bar(node))
    grouping = {node.value for bar in bars for node in bar.walk() if node.kind == "name"}
    expansion = _Expansion(tuple(name for name in others if name not in grouping), hidden)
    terms = engine.variables_of(expansion.terms(right, adding=True))
    variables = tuple(expansion.written)
    offsets = tuple(i for i, variable in enumerate(variables) if variable.bare().calls("offset"))
    for offset in offsets:
        if [term for term in terms if offset in term] != [(offset,)]:
            raise FormulaError(
                f"{quote(variables[offset].text)} can only be added to the other terms. "
                "Put any sign or product inside it, as in offset(-2 * z)."
            )
    if (expansion.numbers.get(response.bare()),) in terms:
        raise FormulaError(
            f"The response {quote(name_of(response))} is also a predictor. Remove it from the "
            "right side."
        )
    kept = [term for term in terms if term[0] not in offsets]
    kept.sort(key=lambda term: len(term) - len(multipliers(variables, term)))
    if absorbed and not kept:
        raise FormulaError(
            f"{quote(formula)} has no predictor before '|'. For the levels' own effects, with "
            "intervals, use factor() and no '|'."
        )
    intercept = expansion.intercept or bool(absorbed)  # the effects hold one in any case
    powers, random = tuple(expansion.idle_powers), tuple(expansion.random)
    return Model(variables, tuple(kept), offsets, intercept, powers, absorbed, random)


def _is_bar(node: Node) -> bool:
    return node.kind == "chain" and node.value == ("|",) and _bar_of(node).startswith("|")


def _bar_of(node: Node) -> str:
    """The tree does not tell ``|`` from ``||`` and ``or``."""
    return node.text[len(node.children[0].text) :].lstrip()[:2]


def _random_terms(bar: Node, hidden: frozenset[str]) -> list[RandomTerm]:
    """As in lme4, ``a/b`` gives the factors ``b:a`` and ``a``."""
    left, right = bar.children
    inner = _Expansion((), hidden)
    terms = sorted(engine.variables_of(inner.terms(left, adding=True)), key=len)
    if inner.random or any(x.kind == "dot" or x.calls("offset") for x in bar.walk()):
        raise FormulaError(f"({bar.text}) may hold only terms, then '|', and then a factor.")
    if not (terms or inner.intercept):
        raise FormulaError(f"({bar.text}) has no columns; for a random intercept, write 1.")
    model = Model(tuple(inner.written), tuple(terms), (), inner.intercept, tuple(inner.idle_powers))
    if right.bare().kind == "chain" and not _is_algebra(right.bare()):  # such as b > 0
        raise _not_supported(bar.text)
    nests = right.bare().kind == "chain" and set(right.bare().value) == {"/"}
    parts = [_factors(child) for child in (right.bare().children if nests else [right])]
    if any(len(part) > 1 for part in parts):
        raise FormulaError(f"({bar.text}) needs one factor after '|', or nested ones such as a/b.")
    factors = accumulate((part[0] for part in parts), lambda outer, own: own + outer)
    return [RandomTerm(model, factor, _bar_of(bar) != "||", f"({bar.text})") for factor in factors]


def _factors(node: Node) -> list[tuple[Node, ...]]:
    """Read a sum of factors. A crossing is written a:b, or a^b as in fixest."""
    node = node.bare()
    if node.kind == "chain" and set(node.value) == {"+"}:
        return [factor for child in node.children for factor in _factors(child)]
    if node.kind == "chain" and set(node.value) <= {":", "^"}:
        parts = [_factors(child) for child in node.children]
        if all(len(part) == 1 for part in parts):
            return [tuple(member for (factor,) in parts for member in factor)]
    if (
        node.kind in ("literal", "dot", "prefix", "index")
        or _is_algebra(node)
        or node.calls("offset")
    ):
        raise FormulaError(
            f"{quote(node.text)} cannot be absorbed. After '|', add factors such as firm + year or "
            "firm:year. Slopes that vary by level are not supported there; write x:factor(g)."
        )
    if node.kind == "chain" and node.value[0] == "|":
        raise _not_supported(node.text)
    return [(node,)]


def _not_supported(text: str) -> FormulaError:
    return FormulaError(
        f"{quote(text)} misplaces '|', and instruments are not supported. For fixed effects write "
        "y ~ x | firm + year, and for random effects y ~ x + (1 | g); for a logical 'or', write "
        "I(a | b)."
    )


class _Expansion:
    """A walk over the right side that numbers the variables and keeps count of the work."""

    def __init__(self, others: tuple[str, ...], hidden: frozenset[str]) -> None:
        self.others, self.hidden = others, hidden
        self.numbers: dict[Node, int] = {}
        self.written: list[Node] = []
        self.idle_powers: list[str] = []
        self.random: list[RandomTerm] = []
        self.intercept = True
        self.work = 0

    def terms(self, node: Node, adding: bool) -> engine.Terms:
        """Expand `node`; `adding` is false under a minus, which reverses what 0 and 1 mean."""
        bare = written_out(node.bare(), self.hidden) or node.bare()
        if bare.kind == "literal":
            return self.constant(bare, adding)
        if bare.kind == "dot":
            self.spend(len(self.others), bare)
            names = (Node("name", name, text=as_written(name), quoted=True) for name in self.others)
            return self.checked(engine.main_effects(map(self.number, names)), bare)
        if bare.kind == "prefix" and bare.value != "!":
            inner = self.terms(bare.children[0], adding == (bare.value == "+"))
            return inner if bare.value == "+" else engine.union([])
        if node.kind == "group" and _is_bar(bare) and adding:
            self.random += _random_terms(bare, self.hidden)
            return engine.union([])
        if bare.kind == "chain" and bare.value[0] == "|":
            raise _not_supported(bare.text)
        if not _is_algebra(bare):
            return engine.main_effects([self.number(node)])
        if bare.value[0] in ("+", "-"):
            return self.sum(bare, adding)
        return self.power(bare, adding) if bare.value[0] == "^" else self.product(bare, adding)

    def number(self, variable: Node) -> int:
        number = self.numbers.setdefault(variable.bare(), len(self.numbers))
        if number == len(self.written):
            self.written.append(variable)
        return number

    def constant(self, node: Node, adding: bool) -> engine.Terms:
        if node.value not in (0, 1):
            name = node.value if isinstance(node.value, str) else node.text
            raise FormulaError(
                f"{node.text[:60]} cannot be a term. Put arithmetic inside I(), as in I(2 * x); "
                f"a column of this name is written {as_written(name[:60])}."
            )
        self.intercept = adding == (node.value == 1)
        return engine.union([])

    def sum(self, node: Node, adding: bool) -> engine.Terms:
        result = engine.union([])
        # A run of one sign is a single step, so that a long sum takes linear time.
        signed = zip(("+", *node.value), node.children, strict=True)
        for sign, run in groupby(signed, key=lambda pair: pair[0]):
            part = engine.union(self.terms(child, adding == (sign == "+")) for _, child in run)
            self.spend(len(result) // 8 + len(part), node)  # copying a term is cheaper than forming
            result = self.checked(engine.combine(sign, result, part), node)
        return result

    def product(self, node: Node, adding: bool) -> engine.Terms:
        result = self.operand(node.children[0], node, adding)
        for operator, child in zip(node.value, node.children[1:], strict=True):
            right = self.operand(child, node, adding)
            if operator == "%in%":  # unlike formulaic's, R's does not add the enclosing terms
                enclosing = (variable for term in engine.variables_of(right) for variable in term)
                operator, right = ":", engine.interaction(enclosing)
            result = self.multiply(operator, result, right, node)
        return result

    def power(self, node: Node, adding: bool) -> engine.Terms:
        exponent = node.children[1].bare()
        degree = exponent.value if exponent.kind == "literal" else None
        if not isinstance(degree, int | float) or degree < 1 or degree % 1 != 0:
            raise FormulaError(
                f"In {quote(node.text)}, the power crosses terms and must be a positive whole "
                f"number. For arithmetic, write I({node.text[:60]})."
            )
        result = base = self.operand(node.children[0], node, adding)
        if len(base) == 1 and degree > 1 and node.children[0].bare().kind != "dot":
            self.idle_powers.append(node.text)
        for _ in range(min(int(degree), len(base)) - 1):
            result = self.multiply(":", base, result, node)
        return result

    def operand(self, child: Node, node: Node, adding: bool) -> engine.Terms:
        terms = self.terms(child, adding)
        if _is_bar(child.bare()):
            raise _not_supported(node.text)
        if not terms:
            raise FormulaError(
                f"In {quote(node.text)}, {quote(child.text)} has no variable to cross with the "
                f"others. For arithmetic, write I({node.text[:60]})."
            )
        return terms

    def multiply(
        self, operator: str, left: engine.Terms, right: engine.Terms, node: Node
    ) -> engine.Terms:
        if operator == "/":
            enclosing = {variable for term in engine.variables_of(left) for variable in term}
            self.check_order(len(enclosing), node)
        self.spend(len(left) + len(right) if operator == "/" else len(left) * len(right), node)
        self.check_order(max(map(len, engine.variables_of(right))), node)
        result = self.checked(engine.combine(operator, left, right), node)
        self.check_order(max(map(len, engine.variables_of(result))), node)
        return result

    def spend(self, work: int, node: Node) -> None:
        self.work += work
        if self.work > MAX_EXPANSION:
            raise _too_large(node, f"takes more than {MAX_EXPANSION:,} steps to expand into terms")

    def checked(self, terms: engine.Terms, node: Node) -> engine.Terms:
        if len(terms) > MAX_TERMS + len(self.others):
            raise _too_large(node, f"expands to more than {MAX_TERMS:,} terms")
        return terms

    def check_order(self, order: int, node: Node) -> None:
        if order > MAX_ORDER:
            raise _too_large(node, f"has an interaction of more than {MAX_ORDER} variables")


def _too_large(node: Node, problem: str) -> FormulaError:
    return FormulaError(
        f"{quote(node.text)} {problem}, which is the limit. Use fewer variables, or interactions "
        "of a lower order."
    )


def _is_algebra(node: Node) -> bool:
    """Tell `a %in% b`, which nests terms, from `g %in% c(1, 2)` and `x > 3`, which are values."""
    if node.kind != "chain" or not _ALGEBRA.issuperset(node.value):
        return False
    last = node.children[-1].bare()
    is_set = last.kind == "list" or last.calls("c")
    return not (node.value[-1] == "%in%" and is_set)
