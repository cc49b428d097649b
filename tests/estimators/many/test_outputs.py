"""The tables, summary, plots, report and command of many responses."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import robustm as rm
from robustm.cli import main
from robustm.exceptions import InputError
from tests.studies import many_sweep


def said(fit, **options):
    return " ".join(str(fit.summary(**options)).split())


def test_the_tables(shared):
    tidy = shared.tidy()
    single = rm.rlm("y ~ 1", {"y": [1, 2, 4, 9]}).tidy()
    assert list(tidy) == ["response", *single, "p_adjusted"]
    for term, rows in tidy.groupby("term"):
        assert_allclose(rows["p_adjusted"], false_discovery_control(shared.pvalues[term]))
    strict = shared.tidy(adjust="bonferroni")["p_adjusted"]
    assert_allclose(strict, np.minimum(120 * tidy["p_value"], 1))
    for term in (None, "g[T.b]", "g[T.b] - g[T.c]"):
        assert set(shared.top(term, 5)["response"]) == {f"gene{j}" for j in range(5)}
    own = shared.params
    own.iloc[:] = 0
    assert shared.params.all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.top("ages"), "Did you mean 'age'"),
        (lambda x: x.top("g[T.b], age"), "one contrast"),
        (lambda x: x.top(n=0), "n must be"),
        (lambda x: x.tidy(adjust="tukey"), "Unknown adjust"),
        (lambda x: x.plot("volcano"), "several coefficients"),
    ],
)
def test_questions_that_are_refused(shared, call, message):
    with pytest.raises(InputError, match=message):
        call(shared)


def test_the_summary_counts_and_warns(study, shared):
    found = (shared.tidy().query("term == 'g[T.b]'")["p_adjusted"] <= 0.05).sum()
    assert f"g[T.b] 120 {found} " in said(shared)
    assert "Warnings" not in said(shared)
    data, y = study()
    noisy = y.mul(np.where(data["g"] == "a", 3, 1), axis=0)
    assert "unlike limma's" in said(rm.rlm_many("~ g", data, responses=noisy, loss="squared"))
    ratio = re.search(r"by a factor of (\S+)", said(rm.rlm_many("~ g", data, responses=noisy)))
    assert float(ratio[1]) == pytest.approx(3, rel=0.2)
    assert "small_group" in said(rm.rlm_many("~ I(pair == 0)", data, responses=y))
    y.loc["s20"] += 8
    assert re.search("odd_samples .*: s20 ", said(rm.rlm_many("~ g", data, responses=y)))


def test_a_report_names_samples_only_if_asked(study, tmp_path):
    data, y = study()
    y.loc["s20"] += 8
    data, y = (x.rename({"s20": "Mrs Jones"}) for x in (data, y))
    fit = rm.rlm_many("~ g", data, responses=y, subset="pair > 0")
    for options, shown in (({}, "position 20 "), ({"row_names": True}, "Mrs Jones ")):
        fit.report(tmp_path / "report.html", **options)
        page = (tmp_path / "report.html").read_text("utf-8")
        assert shown in page
        assert ("Mrs Jones" in page) == bool(options)


def test_the_plots_show_the_tests(shared):
    volcano, histogram = shared.plot(term="g[T.b]").axes
    points = np.vstack([each.get_offsets() for each in volcano.collections])
    order = shared.params["g[T.b]"].argsort()
    expected = np.c_[shared.params["g[T.b]"], -np.log10(shared.pvalues["g[T.b]"])][order]
    assert_allclose(points[points[:, 0].argsort()], expected)
    assert histogram.patches[0].get_height() == (shared.pvalues["g[T.b]"] < 0.1).sum()
    pyplot.close("all")


def test_names_stay_text(study, tmp_path):
    data, y = study()
    name = r"<script>$\frac$_&"
    fit = rm.rlm_many("~ g", data, responses=y.rename(columns={"gene0": name}))
    fit.report(tmp_path / "report.html", term="g[T.b]")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script>" not in page + fit.summary().as_html()
    assert page.count("data:image/png") == 2
    assert r"\frac" not in fit.summary().as_latex()


@pytest.mark.parametrize("option", many_sweep.OPTIONS)
def test_every_method_gives_numbers_or_a_reason(option):
    place = list(many_sweep.OPTIONS).index(option)
    methods = [x for x in many_sweep.METHODS if x not in ("plot", "report")]
    formula = many_sweep.FORMULAS[place % len(many_sweep.FORMULAS)]
    assert not many_sweep.faults(formula, 1 if place in (0, 3) else 60, option, methods)


def test_the_sweep_leaves_out_nothing():
    assert {x for x in dir(rm.ManyResults) if x[0] != "_"} <= set(many_sweep.METHODS)


@pytest.fixture
def command(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, y = study()
    data.to_csv("samples.csv", index_label="sample")
    y[::-1].T.to_csv("genes.tsv", sep="\t", index_label="probe")
    y[::-1].to_csv("wide.csv", index_label="sample")
    y.to_csv("bare.csv", index=False)
    numbers = pd.Index(100 + np.arange(24), name="id")
    data.set_axis(numbers).to_csv("numbered.csv")
    y.set_axis(numbers)[::-1].to_csv("by_number.csv")
    y.set_axis(numbers).T.set_axis(range(120)).to_csv("entrez.csv", index_label="entrez")
    return lambda *arguments: (main(["many", *arguments]), *capsys.readouterr())


@pytest.mark.parametrize(
    "files",
    [
        "samples.csv --responses genes.tsv --transpose",
        "samples.csv --responses wide.csv --id sample",
        "samples.csv --responses bare.csv",
        "numbered.csv --responses by_number.csv",
        "numbered.csv --responses entrez.csv --transpose",
    ],
)
def test_the_command_pairs_the_files(command, shared, files):
    samples, *others = files.split()
    code, out, _ = command(samples, "~ g + age", *others, "--format", "csv")
    assert code == 0
    assert_allclose(pd.read_csv(io.StringIO(out)).iloc[:, 2:], shared.tidy().iloc[:, 2:], 1e-6)


@pytest.mark.parametrize("names", [("TP53", "TP53", None), (7157, 7157, None)])
def test_the_command_takes_repeated_and_missing_names(command, study, shared, names):
    probes = pd.Index([*names, *range(117)], dtype=object)
    study()[1].T.set_axis(probes).to_csv("probes.csv", index_label="probe")
    call = ("--responses", "probes.csv", "--transpose", "--term", "age", "--format", "csv")
    found = pd.read_csv(io.StringIO(command("samples.csv", "~ g + age", *call)[1]), dtype=str)
    assert found["response"][:3].fillna("").tolist() == [str(names[0])] * 2 + [""]
    assert_allclose(found["p_value"].astype(float), shared.pvalues["age"], 1e-6)


@pytest.mark.parametrize(
    ("formula", "flag"), [("~ 0 + g", "means"), ("~ I(pair > 5) + factor(pair)", "confounded")]
)
def test_the_command_counts_nothing_that_has_no_test(command, formula, flag):
    _, out, error = command("samples.csv", formula, "--responses", "wide.csv", "--format", "csv")
    table = pd.read_csv(io.StringIO(out))
    first = table[table["term"].str.startswith(("g", "I("))]
    assert first["estimate"].notna().any()
    assert first["p_adjusted"].isna().all()
    assert f"{flag}: " in error


def test_the_commands_report_names_samples_only_if_asked(command, study):
    y = study()[1]
    y.loc["s20"] += 8
    y.to_csv("odd.csv", index_label="sample")
    for flags, shown in (((), "position 20 ("), (("--report-row-names",), "s20 (")):
        command("samples.csv", "~ g", "--responses", "odd.csv", "--report", "r.html", *flags)
        assert shown in Path("r.html").read_text("utf-8")


def test_the_commands_formats(command, shared):
    call = ("samples.csv", "~ g + age", "--responses", "wide.csv", "--term", "age")
    assert str(shared.summary(term="age")) + "\n" == command(*call)[1]
    found = json.loads(command(*call, "--format", "json", "--adjust", "bonferroni")[1])
    least = shared.top("age", adjust="bonferroni")["p_adjusted"][0]
    assert min(row["p_adjusted"] for row in found["tests"]) == pytest.approx(least)
    assert "2 responses on 24 rows" in command("samples.csv", "cbind(age, w) ~ after")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--responses genes.tsv", "Add --transpose"),
        ("--responses wide.csv --transpose", "Leave out --transpose"),
        ("--responses entrez.csv --transpose", "No column of FILE has the names"),
        ("--responses wide.csv --id patient", "no column 'patient'"),
        ("--responses wide.csv -o wide.csv", "input"),
        ("--transpose", "need --responses"),
    ],
)
def test_the_command_refuses(command, arguments, message):
    code, out, error = command("samples.csv", "~ g", *arguments.split())
    assert (code, out) == (2, "")
    assert message in error
