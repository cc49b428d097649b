"""The object that ``summary()`` returns."""

from collections.abc import Iterable

from robustm._display.blocks import Block
from robustm._display.render.html import render
from robustm._display.render.latex import render_latex
from robustm._display.render.markdown import render_markdown
from robustm._display.render.text import render_text


class Summary:
    """Prints as text, and shows as HTML in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks = tuple(blocks)

    def as_text(self) -> str:
        """Return plain text that fits 80 columns."""
        return render_text(self._blocks)

    def as_html(self) -> str:
        """Return a fragment of HTML."""
        return render("summary.html", blocks=self._blocks)

    def as_latex(self) -> str:
        """Return a fragment of LaTeX that needs no package."""
        return render_latex(self._blocks)

    def as_markdown(self) -> str:
        """Return Markdown with pipe tables, as for GitHub or Quarto."""
        return render_markdown(self._blocks)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
