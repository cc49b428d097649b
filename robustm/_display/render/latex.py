"""Summaries as LaTeX that needs no package."""

import re
from collections.abc import Iterable, Iterator

from robustm._display.blocks import Block, Code, Facts, Table, printable

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # each means something after \\
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
    }
)


def render_latex(blocks: Iterable[Block]) -> str:
    return "\n\n\\medskip\n".join("\n".join(_lines(block)) for block in blocks) + "\n"


def _escaped(text: str) -> str:
    """Doubled, these three would join into a dash or a quotation mark."""
    return re.sub(r"([-',])(?=\1)", r"\1{}", printable(text).translate(_ESCAPES))


def _lines(block: Block) -> Iterator[str]:
    if block.title:
        yield f"\\noindent\\textbf{{{_escaped(block.title)}}}\\par\\nopagebreak"
    if isinstance(block, Code):
        yield f"{{\\raggedright\\noindent\\texttt{{{_escaped(block.text)}}}\\par}}"
    elif isinstance(block, Table):
        yield f"\\noindent\\begin{{tabular}}{{l{'r' * (len(block.header) - 1)}}}"
        yield from ("\\hline", _row(block.header), "\\hline")
        yield from (_row(row, numeric=True) for row in block.rows)
        yield from ("\\hline", "\\end{tabular}")
        yield from map(_paragraph, block.notes)
    elif isinstance(block, Facts):
        yield "\\noindent\\begin{tabular}{lp{0.6\\linewidth}}"
        yield from map(_row, block.items)
        yield "\\end{tabular}"
    else:
        yield from map(_paragraph, block.paragraphs)


def _paragraph(text: str) -> str:
    return f"\\par\\noindent {_escaped(text)}"


def _row(cells: Iterable[str], numeric: bool = False) -> str:
    name, *rest = map(_escaped, cells)
    if numeric:
        rest = [re.sub(r"^-(?=[\dI])", "$-$", cell) for cell in rest]
    return " & ".join([name, *rest]) + " \\\\"
