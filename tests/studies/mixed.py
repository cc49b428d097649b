"""Random effects: error and coverage, under known truths and on real tables; and speed.

    python -m tests.studies.mixed [--held-out] [simulated few real predictions speed]

Without --held-out it runs on the seeds and tables that the rules were set on. `speed` needs R with
lme4, and nothing else running.
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from tests.studies import settings
from tests.studies.dependent import generator, tuned
from tests.studies.grouped import load
from tests.studies.panels import timed
from tests.studies.settings import print_header, print_row, replicate
from tests.studies.speed import peak_bytes

NOISES = settings.NOISES | {
    "10% outlying": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.1, 5, 1)
}
TABLES = {
    "tuning": [
        ("lme4", "sleepstudy", "Reaction ~ Days + (Days | G)", "Subject"),
        ("mlmRev", "Exam", "normexam ~ standLRT + schavg + (1 | G)", "school"),
        ("datasets", "ChickWeight", "log(weight) ~ Time + (Time | G)", "Chick"),
        ("nlme", "Orthodont", "distance ~ age + (1 | G)", "Subject"),
        ("nlme", "Milk", "protein ~ Time + (1 | G)", "Cow"),
        ("MASS", "nlschools", "lang ~ IQ + SES + GS + (1 | G)", "class"),
        ("plm", "Males", "wage ~ exper + school + (1 | G)", "nr"),
        ("carData", "Blackmore", "log(exercise + 0.1) ~ age + (age | G)", "subject"),
        ("MASS", "epil", "log(y + 1) ~ period + lbase + (1 | G)", "subject"),
        ("AER", "Guns", "log(violent) ~ log(income) + log(prisoners) + (1 | G)", "state"),
        ("mlmRev", "bdf", "langPOST ~ IQ.verb + ses + schoolSES + (1 | G)", "schoolNR"),
        ("mlmRev", "ScotsSec", "attain ~ verbal + sex + (1 | G)", "primary"),
        ("mlmRev", "Early", "cog ~ age + (age | G)", "id"),
        ("HLMdiag", "autism", "log(vsae) ~ age2 + (age2 | G)", "childid"),
        ("HLMdiag", "wages", "lnw ~ exper + hgc + (exper | G)", "id"),
        ("nlme", "Spruce", "logSize ~ days + (1 | G)", "Tree"),
        ("nlme", "Soybean", "log(weight) ~ Time + (1 | G)", "Plot"),
        ("survival", "pbcseq", "log(bili) ~ I(day / 365) + age + (1 | G)", "id"),
        ("DAAG", "tinting", "log(it) ~ target + age + (1 | G)", "id"),
        ("AER", "Fatalities", "log(fatal / pop) ~ unemp + log(income) + (1 | G)", "state"),
        ("wooldridge", "airfare", "lfare ~ concen + ldist + (1 | G)", "id"),
        ("mlmRev", "Hsb82", "mAch ~ cses + meanses + (cses | G)", "school"),
    ],
    "held out": [
        ("geepack", "dietox", "Weight ~ Time + (Time | G)", "Pig"),
        ("MASS", "Sitka", "size ~ Time + (1 | G)", "tree"),
        ("nlme", "Oxboys", "height ~ age + (age | G)", "Subject"),
        ("nlme", "RatPupWeight", "weight ~ sex + Lsize + (1 | G)", "Litter"),
        ("mlmRev", "Gcsemv", "course ~ written + (1 | G)", "school"),
        ("mlmRev", "egsingle", "math ~ year + lowinc + (year | G)", "childid"),
        ("Ecdat", "Star", "tmathssk ~ totexpk + freelunk + (1 | G)", "schidkn"),
        ("HistData", "GaltonFamilies", "childHeight ~ gender + father + (1 | G)", "family"),
        ("plm", "Crime", "lcrmrte ~ lprbarr + lpolpc + (1 | G)", "county"),
        ("causaldata", "gapminder", "lifeExp ~ I(year - 1980) + (I(year - 1980) | G)", "country"),
        ("Ecdat", "LaborSupply", "lnhr ~ lnwg + (1 | G)", "id"),
        ("AER", "PSID7682", "log(wage) ~ experience + education + (1 | G)", "id"),
    ],
}


class Design(NamedTuple):
    groups: int
    sizes: tuple[int, int]
    random: str  # "1", "x" for a slope too, or "nested"
    spread: float = 1.0

    def __str__(self):
        return f"{self.groups} groups of {self.sizes[0]} to {self.sizes[1]}, {self.random}"

    @property
    def formula(self):
        return (
            "y ~ x + t + w + "
            + {"1": "(1 | g)", "t": "(t | g)", "nested": "(1 | g/h)"}[self.random]
        )

    def draw(self, rng, noise):
        """Every true slope is 0. w varies between groups, and t may have a random slope."""
        sizes = rng.integers(self.sizes[0], self.sizes[1] + 1, self.groups)
        g = np.arange(self.groups).repeat(sizes)
        place, (x, t) = (
            np.arange(len(g)) - (sizes.cumsum() - sizes)[g],
            rng.normal(size=(2, len(g))),
        )
        w, a, b = rng.normal(size=(3, self.groups))[:, g]
        effects = a + (self.random == "t") * (0.2 * a + 0.5 * b) * t
        if self.random == "nested":
            effects += 0.7 * rng.normal(size=(self.groups, 3))[g, place % 3]
        y = self.spread * effects + NOISES[noise](rng, len(g))
        return pd.DataFrame({"y": y, "x": x, "t": t, "w": w, "g": g, "h": place % 3})


DESIGNS = {
    "tuning": [Design(40, (3, 15), "1"), Design(40, (3, 15), "t"), Design(10, (3, 15), "1")],
    "held out": [
        Design(35, (4, 20), "1", 0.6),
        Design(50, (4, 10), "t"),
        Design(20, (8, 18), "nested"),
        Design(120, (1, 6), "1", 1.5),
        Design(10, (5, 20), "t"),
    ],
}
FEW = [Design(3, (8, 20), "1"), Design(5, (4, 12), "1"), Design(6, (6, 15), "t")]
FEW += [Design(8, (3, 30), "1", 0.3), Design(4, (9, 20), "nested")]


def judged(formula, data, truths):
    """Return the default's and REML's squared errors, and whether their intervals cover."""
    found = []
    for loss, truth in zip(("huber", "squared"), truths, strict=True):
        fit = tuned(formula, data, loss=loss)
        low, high = fit.conf_int().to_numpy()[1:].T
        found.append([(fit.params.to_numpy()[1:] - truth) ** 2, (low <= truth) & (truth <= high)])
    return found


def one_simulated(design, noise, which, replication):
    data = design.draw(generator("mixed", which, design, noise, replication), noise)
    return judged(design.formula, data, (0.0, 0.0))


def simulated(which, designs=None, noises=("normal", "10% outlying", "t(3)"), draws=400):
    print_header("design", "noise", "within error, over REML's", "between", "covers x", "t", "w")
    for design in designs or DESIGNS[which]:
        for noise in noises:
            own, reml = replicate(one_simulated, draws, design, noise, which).mean(axis=0)
            ratios = own[0] / reml[0]  # a random slope is decided between the groups
            print_row(
                design, noise, ratios[: 2 - (design.random == "t")].mean(), ratios[2], *own[1]
            )


def few(which):
    simulated(which, FEW, ("normal", "t(3)"))


def of_groups(data, labels):
    """Return these groups' rows. One that is drawn twice counts as two."""
    return pd.DataFrame({"LABEL": labels, "G": range(len(labels))}).merge(data, on="LABEL")


def one_real(formula, data, count, truths, replication):
    labels = generator("mixed", formula, count, replication).choice(data.LABEL.unique(), count)
    return judged(formula, of_groups(data, labels), truths)


def real(which, draws=150):
    """Groups are drawn with replacement, and each estimator's truth is its whole table's value."""
    shown = "within error, over REML's", "covers within", "between"
    print_header("table", *(f"{n} groups: {x}" for n in (30, 10) for x in shown))
    rows = []
    for package, item, formula, group in TABLES[which]:
        data = load(package, item).rename(columns={group: "LABEL"})
        labels = data.LABEL.unique()
        whole = of_groups(data, np.tile(labels, -(-300 // len(labels))))
        fits = [tuned(formula, whole, loss=loss) for loss in ("huber", "squared")]
        truths = [fit.params.to_numpy()[1:] for fit in fits]
        within = fits[1].design_matrix().groupby(whole.G).std().max().to_numpy()[1:] > 1e-6
        rows.append([])
        for count in (30, 10):
            own, reml = np.nanmean(replicate(one_real, draws, formula, data, count, truths), axis=0)
            between = own[1, ~within].mean() if not within.all() else np.nan
            ratio = np.exp(np.log(own[0] / reml[0])[within].mean())
            rows[-1] += [ratio, own[1, within].mean(), between]
        print_row(item, *rows[-1])
    print_row("mean", *np.nanmean(rows, axis=0))


def one_prediction(design, noise, which, replication):
    rng = generator("mixed predictions", which, design, noise, replication)
    data = design._replace(groups=2 * design.groups).draw(rng, noise)
    new, last = data.g >= design.groups, ~data.g.duplicated(keep="last") & data.g.duplicated()
    fit = tuned(design.formula, data[~new & ~last])
    ends = fit.predict(data, interval="prediction")
    covered = data.y.between(ends.lower, ends.upper)
    return covered[~new & last].mean(), covered[new].mean()


def predictions(which, draws=100):
    print_header("design", "noise", "covers a new row of a known group", "of a new group")
    for design in DESIGNS[which]:
        for noise in ("normal", "t(3)"):
            shares = replicate(one_prediction, draws, design, noise, which).mean(axis=0)
            print_row(design, noise, *shares)


def lmer_seconds(formula, data, repeats):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "table.csv"), index=False)
        script = f"""suppressMessages(library(lme4))
            d <- transform(read.csv("{path}"), g = factor(g), h = factor(h))
            once <- function(i) system.time(coef(summary(lmer({formula}, d))))[["elapsed"]]
            cat(min(sapply(1:{repeats}, once)))"""
        run = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return float(run.stdout)


def mixedlm(design, data):
    random = {
        "t": {"re_formula": "~t"},
        "nested": {"re_formula": "1", "vc_formula": {"h": "0 + C(h)"}},
    }
    with warnings.catch_warnings(action="ignore"):
        model = smf.mixedlm("y ~ x + t + w", data, groups="g", **random.get(design.random, {}))
        return model.fit().conf_int()


def with_intervals(formula, data):
    return tuned(formula, data).conf_int()


def speed(which):
    print_header("rows", "design", "seconds", "over MixedLM", "over lmer", "bytes a row")
    sizes = (3, 15) if which == "tuning" else (5, 35)
    for rows in (4000, 30_000, 100_000, 1_000_000):
        for random in ("1", "t", "nested"):
            design = Design(2 * rows // sum(sizes), sizes, random)
            data = design.draw(generator("mixed speed", design, 0), "t(3)")
            work, repeats = partial(with_intervals, design.formula, data), 4 if rows < 1e5 else 1
            own = timed(work, repeats + 1)
            peer = timed(partial(mixedlm, design, data), 2) if rows < 1e5 else np.nan
            lmer = lmer_seconds(design.formula, data, repeats)
            print_row(len(data), design, own, own / peer, own / lmer, peak_bytes(work) // len(data))


PARTS = {x.__name__: x for x in (simulated, few, real, predictions, speed)}

if __name__ == "__main__":
    names = [x for x in sys.argv[1:] if x != "--held-out"]
    for name in names or PARTS:
        PARTS[name]("held out" if "--held-out" in sys.argv else "tuning")
