"""The manual's examples run, and print what the pages show.

``python -m tests.test_docs [PAGE ...]`` rewrites that output, and the figures, in place.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest

import robustm
from robustm._combinations import REFUSED
from robustm.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.S | re.M)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def with_fresh_output(text):
    """Run a page's examples in order; a text block right after one is what it prints."""
    matplotlib.use("agg")
    names = {"__name__": "__main__"}

    def run(found):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(found[1], names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{found[1]}```\n" + (f"\n```text\n{lines}```\n" if found[2] else "")

    return EXAMPLE.sub(run, text)


@pages
def test_the_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "vignettes", tmp_path / "vignettes")
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    assert with_fresh_output(text) == text
    for command in re.findall(r"^\$ robustm (.*)", text, re.M):
        assert main(shlex.split(command)) == 0, command


@pages
def test_the_links(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"(?<!\\)\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_ci_runs_its_test_command():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(vignettes/{page.name})" not in readme] == []
    assert re.search(r"^python3 .*pytest.*", readme, re.M)[0] in (ROOT / ".ci" / "run").read_text()


def with_fresh_combinations(text):
    lines = ["| option | refuses |", "|---|---|"]
    lines += [f"| {option} | {', '.join(others)} |" for option, others in REFUSED.items()]
    return re.sub(
        r"(?m)^\| option \| refuses .*\n(\|.*\n)*", lambda _: "\n".join(lines) + "\n", text
    )


def test_the_reference_shows_which_options_combine():
    text = (ROOT / "vignettes/reference.md").read_text("utf-8")
    assert "| option | refuses |" in text
    assert with_fresh_combinations(text) == text


def test_the_reference_has_every_public_name():
    quoted = " ".join(re.findall("`(.*?)`", (ROOT / "vignettes/reference.md").read_text("utf-8")))
    modules = (robustm, robustm.losses, robustm.theory, robustm.simulation)
    names = [name for module in modules for name in module.__all__]
    names += dir(robustm.RLMResults) + dir(robustm.LossComparison) + dir(robustm.exceptions)
    names += dir(robustm.ManyResults)
    names += dir(robustm.QuantileFits) + dir(robustm.MixedResults)
    known = {"RLMResults", "LossComparison", *re.findall(r"\w+", quoted)}
    assert [name for name in names if name not in known and not name.startswith("_")] == []


if __name__ == "__main__":
    os.chdir(ROOT)
    before = set(ROOT.iterdir())
    for each in [Path(name) for name in sys.argv[1:]] or PAGES:
        fresh = with_fresh_combinations(with_fresh_output(each.read_text(encoding="utf-8")))
        each.write_text(fresh, encoding="utf-8")
    for written in set(ROOT.glob("*.*")) - before:
        if written.is_file():
            written.unlink()
