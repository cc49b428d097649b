"""A paragraph for the methods section of a paper."""

from collections.abc import Iterator

from robustm._display.numbers import counted, degrees, listed
from robustm._display.wording import fit_summary
from robustm._display.wording.fit_summary import Described

R_HAT = "R_hat, the estimate of the out-of-sample error by Bellec and Koriyama (2025)"
_PAPER = (
    "Bellec, P. C. and Koriyama, T. (2025), Error estimation and adaptive tuning for unregularized "
    "robust M-estimator, Journal of Machine Learning Research 26"
)
_LOSSES = {
    "huber": "Huber's loss",
    "pseudo_huber": "the pseudo-Huber loss",
    "log_cosh": "the log-cosh loss",
    "bisquare": "Tukey's bisquare loss",
    "hampel": "Hampel's loss",
    "asymmetric_huber": "an asymmetric Huber loss",
}
_WEIGHTS = {
    "frequency": "Each row counted as often as its frequency weight says.",
    "sampling": "Rows were weighted by their sampling weights.",
}


def loss_name(loss: str) -> str:
    return _LOSSES.get(loss, f"the {loss} loss")


def paragraph(fit: Described, method: str, errors: str) -> str:
    """`method` follows "We fitted the model by", and `errors` is about the standard errors."""
    model = f"the model {fit['formula']}" if fit["formula"] else "a linear model"
    sentences = [f"We fitted {model} by {method}", *_design(fit), rows(fit), errors]
    return " ".join([*filter(None, sentences), software(fit["version"])])


def software(version: str) -> str:
    return f"Computations used the Python package robustm {version}, which builds on {_PAPER}."


def _design(fit: Described) -> Iterator[str]:
    if fit["absorbed"]:
        factors = [*map(fit_summary.absorbed_factor, fit["absorbed"])]
        yield f"Fixed effects were absorbed for {listed(factors, len(factors))}."
    if fit["staggered"]:
        yield (
            "Each cohort had its own effect at each event time, against the units that were never "
            "treated, and these were averaged by the cohorts' shares (Sun and Abraham, 2021)."
        )
    yield (
        "Residuals were scaled by the roots of their precision weights." * fit["precision_weights"]
    )
    yield _WEIGHTS.get(fit["row_weights"], "")


def rows(fit: Described) -> str:
    text, dropped = f"The fit used {counted(fit['nobs'], 'row')}", fit_summary.dropped(fit)
    text += "." if dropped == "none" else f"; left out were {dropped}."
    if count := fit.get("n_set_aside"):
        text += (
            f" It set aside {counted(count, 'further row')} as bad leverage points, whose "
            "predictors lay far from the rest and which the other rows contradicted."
        )
    return text


def inference(fit: Described, covariance: str, with_df: bool = True) -> str:
    if fit["invalid"]:
        return f"No intervals or tests are given, as {fit['why_invalid']}."
    df = "Satterthwaite's" if fit["own_df"] else degrees(fit["df_inference"])
    who = "the package chose" if fit["cov_chosen"] else "we specified"
    return (
        f"The standard errors, whose kind {who}, are {covariance}. Intervals and tests use "
        f"Student's t{f' with {df} degrees of freedom' * with_df}."
    )
