"""Summaries as Markdown with pipe tables, as GitHub, Quarto and pandoc read it."""

import re
from collections.abc import Iterable, Sequence

from robustm._display.blocks import Block, Code, Facts, Table, printable

_SPECIAL = re.compile(
    r"[\\`*\[\]<>|~^$&@{}]|^[#+]|^-(?![\d.I])"
    r"|(?<![^\W_])_|_(?![^\W_])"  # an underscore within a word starts no emphasis
    r"""|['"]|(?<=-)-|(?<=\.)\."""  # pandoc's curly quotes, dashes and ellipses
    r"|:(?=[\w+-]+:|//)|(?<=www)\.|(?<=mailto):"  # GitHub's emoji and bare links
)


def render_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(part for block in blocks for part in _parts(block)) + "\n"


def _parts(block: Block) -> Iterable[str]:
    if block.title:
        yield f"**{_escaped(block.title)}**"
    if isinstance(block, Code):
        fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", block.text))])
        yield f"{fence}\n{printable(block.text)}\n{fence}"
    elif isinstance(block, Table):
        rule = "|:---" + "|---:" * (len(block.header) - 1) + "|"
        yield "\n".join([_row(block.header), rule, *map(_row, block.rows)])
        yield from map(_escaped, block.notes)
    elif isinstance(block, Facts):
        yield "\n".join(f"- {_escaped(name)}: {_escaped(text)}" for name, text in block.items)
    else:
        yield from map(_escaped, block.paragraphs)


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(map(_escaped, cells))} |"


def _escaped(text: str) -> str:
    return _SPECIAL.sub(lambda found: f"\\{found[0]}", printable(text))
