import base64
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import robustm as rm
from robustm._results.figures import view
from robustm._results.reports import subject


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text, self._section = set(), [], {}, "head"
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]
        self._section = dict(attrs)["id"] if tag == "section" else self._section

    def handle_data(self, data):
        self.text[self._section] = self.text.get(self._section, "") + data


@pytest.fixture
def read(tmp_path):
    def report(result, **options):
        result.report(tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return report


def robustness(fit):
    return fit._fit.estimator.mattered(fit._describe(0.05))


def trust(fit):
    return subject(fit._fit, 0.05, fit._diagnosed[1], with_plots=False).trust().lead


def test_a_fit_report_is_whole_and_in_order(table, read):
    table.loc[3, "y"] = 1e6
    fit = rm.rlm_adaptive("y ~ x + z + w", table)
    page = read(fit, alpha=0.01)
    assert list(page.text) == [
        *("head", "conclusion", "warnings", "effects", "tables", "figures", "reproduce", "methods")
    ]
    assert "y ~ x + z + w" in page.text["head"]
    low, high = fit.conf_int(0.01).loc["x"]
    conclusion = page.text["conclusion"]
    assert "At 99%, 2 of 3 variables have a clear effect." in conclusion
    assert f"x: +{fit.params['x']:.3f} (99% interval {low:.3f} to {high:.3f})" in conclusion
    assert "For w the effect is unclear" in conclusion
    assert "Yes. Least squares has" in conclusion
    assert 'rlm_adaptive("y ~ x + z + w", data)' in page.text["reproduce"]
    assert rm.__version__ in page.text["reproduce"]
    assert len(page.sources) == 9
    for source in page.sources:
        kind, data = source.split(",")
        assert (kind, base64.b64decode(data)[1:4]) == ("data:image/png;base64", b"PNG")
    assert "url(" not in page.text["head"]


def test_a_comparison_report_keeps_names_as_text(table, read):
    name = "b<script>$a^$</script>"
    table["g"] = table["g"].replace("b", name)
    comparison = rm.compare_losses("y ~ x + z + g", table, losses=["huber", "squared"])
    page = read(comparison)
    assert "script" not in page.tags
    assert f"{name} against a: +" in page.text["conclusion"]
    assert f"Which effects are clear with {next(iter(comparison.fits))}?" in page.text["conclusion"]
    assert f"{comparison.fits['squared'].risk:.4g}" in page.text["conclusion"]
    assert 'losses=["huber", "squared"]' in page.text["reproduce"]


@pytest.mark.filterwarnings("ignore::robustm.RobustmWarning")
def test_no_effect_is_claimed_without_intervals(stackloss, read):
    x = np.arange(20.0)
    exact = rm.rlm_adaptive("y ~ x", {"x": x, "y": 0.3 * x})
    infinite = rm.rlm("stack.loss ~ .", stackloss, threshold=1e-3)
    for fit in (exact, infinite):
        page = read(fit)
        assert "None can be judged" in page.text["conclusion"]
        assert "No, because" in page.text["conclusion"]
        assert next(iter(fit.diagnostics().advice.values())) in page.text["warnings"]


def test_a_non_convex_location_is_outside_the_theory(table, read):
    page = read(rm.rlm("y ~ 1", table, loss="bisquare"))
    assert "Where is the centre of y?" in page.text["conclusion"]
    assert "R_hat cannot say: this loss is not convex" in page.text["conclusion"]
    assert "Only with care" in page.text["conclusion"]


def test_a_comparison_says_which_losses_are_unranked(table, tmp_path):
    rm.compare_losses("y ~ x", table, losses=["MM", "squared"]).report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "needs a convex loss: MM." in page.text["conclusion"]


def test_whether_robustness_mattered():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(3000, 2)), rng.normal(size=3000)
    assert robustness(rm.rlm_fit(X, rng.standard_t(2.5, 3000))).startswith("Yes.")
    assert robustness(rm.rlm_fit(X, noise, threshold=3)).startswith("Hardly.")
    assert robustness(rm.rlm_fit(X, rng.uniform(-1, 1, 3000), threshold=0.3)).startswith("It did h")
    assert robustness(rm.rlm_adaptive_fit(X, noise, grid=[0.1, np.inf])).startswith("No.")
    assert "not robust" in robustness(rm.rlm_fit(X, noise, loss="squared"))


def test_trust_follows_the_covariance():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(1, 5, 500), rng.normal(size=500)
    assert trust(rm.rlm("y ~ x", {"x": x, "y": noise})) == "No check speaks against them."
    uneven = rm.rlm("y ~ x", {"x": x, "y": x**2 * noise}, cov_type="rhat")
    assert trust(uneven) == "Only with care: the noise's spread is uneven."
    assert trust(uneven.with_cov("sandwich")).startswith("No check speaks against them")
    assert "argmin" in trust(rm.rlm_adaptive("y ~ x", {"x": x, "y": noise}, rule="argmin"))


def test_a_failure_leaves_the_earlier_file(table, tmp_path, monkeypatch):
    fit, path = rm.rlm("y ~ x", table), tmp_path / "report.html"
    with pytest.raises(rm.RobustmError, match="there is no folder"):
        fit.report(tmp_path / "absent" / "report.html")
    path.write_text("earlier")
    broken = replace(view(fit._fit), load_rows=lambda: 1 / 0)
    monkeypatch.setattr("robustm._results.reports.view", lambda *_: broken)
    with pytest.raises(ZeroDivisionError):
        fit.report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_the_command_reports_without_pyplot_or_a_change_of_settings(stackloss_csv, tmp_path):
    path = tmp_path / "report.html"
    script = (
        "import sys, matplotlib; from robustm.cli import main\n"
        "before = dict(dict.items(matplotlib.rcParams))\n"
        "assert not main(sys.argv[1:])\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
        "assert before == dict(dict.items(matplotlib.rcParams))"
    )
    arguments = ["fit", stackloss_csv, "stack.loss ~ .", "--report", str(path)]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True, capture_output=True)
    assert "Air.Flow: +" in Page(path.read_text(encoding="utf-8")).text["conclusion"]
