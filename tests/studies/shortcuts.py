"""Do the shortcuts change any answer? Awkward tables, fitted with them and without.

python -m tests.studies.shortcuts [FIRST_SEED | wide | panels]
"""

import sys
import warnings
from collections import Counter
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import robustm as rm
from robustm._core.thresholds.curve import PendingCurve

DESIGNS = {
    "normal": lambda rng, n, p: rng.normal(size=(n, p)),
    "lognormal": lambda rng, n, p: rng.lognormal(size=(n, p)),
    "t(2)": lambda rng, n, p: rng.standard_t(2, (n, p)),
    "Cauchy": lambda rng, n, p: rng.standard_cauchy((n, p)),
    "factor": lambda rng, n, p: np.eye(p)[rng.integers(p, size=n)],
    "rare levels": lambda rng, n, p: np.eye(p)[np.minimum(rng.zipf(1.5, n), p) - 1],
}
NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(2)": lambda rng, n: rng.standard_t(2, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "two modes": lambda rng, n: rng.choice([-1, 1], n) + 0.1 * rng.standard_t(3, n),
    "uniform": lambda rng, n: rng.random(n),
    "Laplace": lambda rng, n: rng.laplace(size=n),
    "20% shifted": lambda rng, n: rng.normal(size=n) + 6 * (rng.random(n) < 0.2),
    "a sharp peak": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.3, 0.02, 1),
}


def awkward(seed, widths=(2, 3, 6, 15, 40, 100), fewest=1000):
    """Return X, y and options. Rows may be repeated, exactly or nearly, and the noise uneven."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(np.log(fewest), np.log(20_000))))
    p, copies = rng.choice(widths), rng.choice([1, 1, 3, 10, 40])
    distinct = max(n // copies, 2 * p + 20)
    X = DESIGNS[rng.choice(list(DESIGNS))](rng, distinct, p)
    X[:, 0] = 1.0
    spread = np.exp(rng.choice([0, 0, 0, 2]) * np.tanh(X[:, 1]))
    y = X @ rng.normal(size=p) + spread * NOISES[rng.choice(list(NOISES))](rng, distinct)
    rows = np.arange(distinct).repeat(rng.integers(1, 2 * copies, distinct))
    jitter = rng.choice([0, 1e-3, 0.03]) * rng.normal(size=len(rows))
    options = {"rule": str(rng.choice(["stable", "argmin"]))}
    if rng.random() < 0.3:
        ends = np.exp(rng.uniform(-4, 1) + np.array([0, rng.uniform(0.1, 4)]))
        options["grid"] = np.geomspace(*ends, rng.integers(2, 60))
    if rng.random() < 0.2:
        options["weights"] = rng.lognormal(size=distinct)[rows]
    return X[rows], y[rows] + jitter, options


def with_and_without(X, y, options):
    """Return both fits, with their diagnostics made before any path is asked for."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.RobustmWarning)
        fast = rm.rlm_adaptive_fit(X, y, **options)
        fast.diagnostics()
        with patch("robustm._core.shortcuts.lockstep.suits", lambda rows: False):
            plain = rm.rlm_adaptive_fit(X, y, **options)
            plain.diagnostics()
    return fast, plain


def differences(fast, plain):
    """Name what differs by more than 1e-8; for a coefficient, of its size or standard error."""
    one, other = fast.diagnostics(), plain.diagnostics()
    pairs = {name: (getattr(fast, name), getattr(plain, name)) for name in ("threshold", "bse")}
    for name in ("risk_adjusted", "risk_se", "ratio_to_classical", "threshold_range"):
        pairs[name] = getattr(one, name) or 0, getattr(other, name) or 0
    found = [name for name, pair in pairs.items() if not np.allclose(*pair, 1e-8, 0, True)]
    moved = abs(fast.params - plain.params) > 1e-8 * np.maximum(plain.bse, abs(plain.params))
    return found + ["params"] * bool(moved.any()) + ["flags"] * (one.flags != other.flags)


def tally(seed):
    fast, plain = with_and_without(*awkward(seed))
    counts, curve = Counter(["tables"]), fast._fit.estimate.curve
    if found := differences(fast, plain):
        counts[f"seed {seed}: {', '.join(found)}"] += 1
    if isinstance(curve, PendingCurve):
        counts["tables with rough fits"] += 1
        known = curve.source()._known(curve.threshold.tolist())
        rough = (known.doubt > 0) & (known.doubt < np.inf)
        counts["rough fits"] += int(rough.sum())
        missed = abs(known.trace - curve.exact().trace) > known.doubt
        counts["rough fits out of bounds"] += int(missed[rough].sum())
    return counts


def wide_gaps(seed):
    """Return how far the fit moves if Q is formed, and all steps are Newton's in full precision."""
    X, y, options = awkward(seed, (14, 25, 45, 120, 210, 330), 3200)

    def answers():
        fit = rm.rlm_adaptive_fit(X, y, **options)
        found = fit.diagnostics()
        ends = np.minimum(found.threshold_range or 1, 1e300)
        own = [min(fit.threshold, 1e300), fit.risk, *fit.params]
        return own, fit.bse, np.append(ends, found.ratio_to_classical or 1), found.risk_se or 1

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.RobustmWarning)
        return gaps_under(
            answers,
            patch("robustm._core.rows.dense.factored.suits", lambda design: False),
            patch("robustm._core.shortcuts.lockstep.suits", lambda rows: False),
        )


def gaps_under(answers, one_patch, other_patch):
    quick = answers()
    with one_patch, other_patch:
        return [*map(gap, quick, answers())]


def gap(one, other):
    """A number that is withheld must be so on both sides."""
    gaps = np.where(np.isnan(one) & np.isnan(other), 0, np.abs(np.divide(one, other) - 1))
    return np.nan_to_num(gaps, nan=np.inf).max()


def awkward_panel(seed):
    """Return a formula, a table and options, large enough for the shortcuts of absorbed effects."""
    rng = np.random.default_rng([seed, 7])
    periods = rng.choice([2, 3, 4, 8, 25, 80])
    units = int(rng.uniform(7000, 14_000) / (periods - 1))
    unit, year = np.indices((units, periods)).reshape(2, -1)
    n, x = len(unit), rng.standard_t(rng.choice([3, 30]), (2, len(unit)))
    noise = [
        rng.normal(size=n),
        rng.standard_cauchy(n),
        rng.lognormal(size=n),
        rng.uniform(size=n),
        rng.normal(size=n) * rng.choice([0.05, 1, 8], n),
        rng.normal(size=n) * rng.lognormal(size=units)[unit],
        rng.normal(size=n) / 3 + rng.choice([-2, 2], n),
        rng.laplace(size=n),
    ][seed % 8]
    firm = (unit + (rng.random(n) < 0.15).cumsum()) % max(units // 8, 3)
    y = x.sum(axis=0) + rng.normal(size=units)[unit] + np.sin(year) + noise
    data = pd.DataFrame({"x": x[0], "z": x[1], "y": y, "unit": unit, "year": year, "firm": firm})
    data = data.assign(w=rng.uniform(0.3, 3, n), state=unit % 40)[rng.random(n) > seed % 3 * 0.1]
    absorbed = ["unit + year", "unit", "unit + year", "unit + firm", "unit + year + firm"][seed % 5]
    groups = ["unit", "state", "unit", ["unit", "year"] if periods > 20 else "unit"][seed // 5 % 4]
    return (
        f"y ~ x + z | {absorbed}",
        data,
        {"groups": groups, "weights": "w" if seed % 7 == 0 else None},
    )


def panel_gaps(seed):
    """Return how far the shortcuts move the fit, the standard errors, the intervals and more."""
    formula, data, options = awkward_panel(seed)

    def answers():
        fit = rm.rlm_adaptive(formula, data, **options)
        found = fit.diagnostics()
        ends = np.minimum(found.threshold_range, 1e300)
        own = [min(fit.threshold, 1e300), fit.risk, *fit.params]
        widths = np.ptp(fit.conf_int().to_numpy(), axis=1)
        return own, fit.bse, widths, [found.ratio_to_classical, *ends]

    return gaps_under(
        answers,
        patch("robustm._core.shortcuts.relaxation._LEAST_SPARE", np.inf),
        patch("robustm._core.rows.absorbed.split._LEAST_ROWS", np.inf),
    )


def print_gaps(gaps_of, count, *names):
    gaps = np.array(Parallel(-1)(delayed(gaps_of)(k) for k in range(count)))
    for name, each in zip(names, gaps.T, strict=True):
        print(name, f"worst {each.max():.1e}; over 1e-8 in", np.flatnonzero(each > 1e-8))


if __name__ == "__main__" and sys.argv[1:] == ["panels"]:
    print_gaps(panel_gaps, 200, "fit", "errors", "intervals", "diagnostics")
elif __name__ == "__main__" and sys.argv[1:] == ["wide"]:
    print_gaps(wide_gaps, 400, "fit", "errors", "diagnostics", "risk_se")
elif __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    print(sum(Parallel(-1)(delayed(tally)(first + k) for k in range(3000)), Counter()))
