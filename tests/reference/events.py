"""Writes events.json: pyfixest's least squares with i() and lags, on real unbalanced panels.

Run from the repository's root: python -m tests.reference.events   (needs pyfixest 0.60)
pyfixest has no lags, so they are made here by merging the table with itself.
"""

import json
from pathlib import Path

import numpy as np

from tests.studies.grouped import load


def castle():
    data = load("causaldata", "castle")[["sid", "year", "post", "l_homicide", "poverty", "popwt"]]
    start = data.year.where(data.post == 1).groupby(data.sid).transform("min")
    rel = (data.year - start).clip(-6, 3)
    code = rel.fillna(-1000).astype(int)
    return data.assign(rel=rel, code=code, treat=start.notna().astype(int))


def with_gaps(data):
    """Drop a ninth of the rows, and shuffle the rest."""
    return data.iloc[np.random.default_rng(0).permutation(len(data))[len(data) // 9 :]]


TABLES = {
    "castle": (lambda: with_gaps(castle()), "sid", "year"),
    "EmplUK": (lambda: load("plm", "EmplUK"), "firm", "year"),
    "EmplUK with gaps": (lambda: with_gaps(load("plm", "EmplUK")), "firm", "year"),
    "jtrain": (lambda: load("wooldridge", "jtrain"), "fcode", "year"),
}
# Our formula, then pyfixest's. There, x_1 is x a year earlier, and x_m1 a year later.
CASES = [
    ("castle", "l_homicide ~ i(year, treat, ref=2005) + poverty | sid + year", None),
    ("castle", "l_homicide ~ i(code, ref=-1) | year", None),
    ("castle", "l_homicide ~ i(year, poverty) | sid + year", None),
    ("castle", "l_homicide ~ i(year) + post | sid", None),
    (
        "castle",
        "l_homicide ~ i(code, ref=c(-1000, -1)) | sid + year",
        "l_homicide ~ i(merged, ref=-1) | sid + year",
    ),
    (
        "castle",
        "l_homicide ~ i(rel, ref=c(-1, NA)) | sid + year",
        "l_homicide ~ i(merged, ref=-1) | sid + year",
    ),
    ("EmplUK", "emp ~ i(year, wage, ref=1980) + capital | firm + year", None),
    *(
        (table, ours, theirs)
        for table in ("EmplUK", "EmplUK with gaps")
        for ours, theirs in [
            (
                "emp ~ l(emp, 1:2) + lead(wage) + capital | firm + year",
                "emp ~ emp_1 + emp_2 + wage_m1 + capital | firm + year",
            ),
            (
                "d(emp) ~ diff(wage, 2) + lag(diff(capital)) | year",
                "I(emp - emp_1) ~ I(wage - wage_2) + I(capital_1 - capital_2) | year",
            ),
        ]
    ),
    (
        "jtrain",
        "hrsemp ~ grant + lag(grant) + lag(lemploy) | fcode + year",
        "hrsemp ~ grant + grant_1 + lemploy_1 | fcode + year",
    ),
]


def reference(table, ours, theirs):
    import pyfixest

    read, unit, time = TABLES[table]
    data = own = read().drop(columns="grant_1", errors="ignore")
    for k, suffix in ((1, "_1"), (2, "_2"), (-1, "_m1")):
        moved = own.assign(**{time: own[time] + k}).set_index([unit, time]).add_suffix(suffix)
        data = data.join(moved[moved.columns.difference(own.columns)], on=[unit, time])
    if "code" in data:
        data["merged"] = data.code.replace(-1000, -1)
    closely = pyfixest.MapDemeaner(fixef_tol=1e-11)
    fit = pyfixest.feols(theirs or ours, data, vcov="iid", demeaner=closely, fixef_rm="none")
    found = {"names": fit.coef().index, "coef": fit.coef(), "se": fit.se()}
    return {name: values.tolist() for name, values in found.items()} | {"n": int(fit._N)}


if __name__ == "__main__":
    every = {f"{case[0]}: {case[1]}": reference(*case) for case in CASES}
    Path(__file__).with_suffix(".json").write_text(json.dumps(every) + "\n")
