import html
import re

import numpy as np
import pandas as pd
import pytest

import robustm as rm
from robustm._display import numbers
from robustm._display.render.export import as_csv
from tests.helpers import draw

AWKWARD = [
    "<script>alert(1)</script>",
    "a&b_c%$x$\\input{y}",
    "two\nlines\x1b[2J",
    "長" * 70,
    "w" * 200,
]


@pytest.fixture
def awkward():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 5)) * [1e-30, 1, 1e9, 1, 1e30], columns=AWKWARD)
    return rm.rlm_adaptive("y ~ .", data.assign(y=rng.standard_t(3, 60) * 1e-7 + 1e3)).summary()


def test_the_summary_holds_the_fits_numbers_in_order(stackloss):
    fit = rm.rlm_adaptive("stack.loss ~ .", stackloss)
    text = str(fit.summary(alpha=0.1))
    labels = ['rlm_adaptive("stack.loss ~ .", data)', "Estimate", "95 %", "huber", "x scale"]
    labels += ["n = 21, p = 4, p/n = 0.19", "Slopes describe", "R-squared", "Overall test"]
    labels += ["Estimated error", "down-weighted", "Did robustness matter?"]
    assert sorted(labels, key=text.index) == labels
    assert len(text.splitlines()) <= 26
    finer = ["Root of R_hat", "tr(V)", "down-weighted", "least squares", "classical fit"]
    assert sorted(finer, key=repr(fit.diagnostics()).index) == finer
    row = [float(cell) for cell in re.search(r"Water\.Temp(.*)", text)[1].split()]
    assert row == pytest.approx(fit.tidy(0.1).iloc[2, 1:].tolist(), rel=5e-3)


def test_text_fits_80_columns_and_cuts_no_name(awkward):
    text = awkward.as_text()
    assert max(len(line) + line.count("長") for line in text.splitlines()) <= 80
    assert (text.count("長"), "w" * 200 in text.replace("\n", "")) == (70, True)
    assert r"two\nlines\x1b[2J" in text


def test_names_stay_text_in_html(awkward):
    page = awkward.as_html()
    assert "<script>" not in page
    assert AWKWARD[0] in html.unescape(page)
    assert awkward._repr_html_() == page


def test_names_stay_text_in_latex(awkward):
    assert r"a\&b\_c\%\$x\$\textbackslash{}input\{y\}" in awkward.as_latex()


def test_names_stay_text_in_a_spreadsheet():
    text = as_csv(pd.DataFrame({"term": ["=SUM(A1)", " @x", "a,b"], "b": [-1.5, np.nan, 0.1]}))
    assert text.splitlines() == ["term,b", "'=SUM(A1),-1.5", "' @x,", '"a,b",0.1']


def test_the_ends_of_a_narrow_interval_can_be_told_apart():
    assert [numbers.resolved(7160.4 + k * 0.02, 0.01) for k in (-1, 1)] == ["7160.380", "7160.420"]


@pytest.mark.parametrize(
    ("share", "text"),
    [(0, "0%"), (0.0004, "0.040%"), (0.43, "43%"), (0.9999, "99.9%"), (1, "100%")],
)
def test_some_is_not_rounded_to_none(share, text):
    assert numbers.percent(share) == text


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
def test_a_progress_bar_is_silent_off_a_terminal_unless_asked_for(
    capsys, monkeypatch, progress, shown
):
    monkeypatch.setattr("robustm._display.progress._PATIENCE", 0)
    rm.rlm_adaptive_fit(*draw(0, 30, 2), progress=progress)
    output = capsys.readouterr()
    assert (output.out, "fits" in output.err) == ("", shown)


def test_a_progress_bar_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("robustm._display.progress._PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    rm.rlm_adaptive_fit(*draw(0, 30, 2))
    assert "fits" in capsys.readouterr().err
