"""The methods of a result that answer in the data's own terms."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from robustm._arguments import check_alpha, check_choice, lists_its_keywords
from robustm._results import delta, prediction
from robustm._results.averages import estimates
from robustm._results.averages.linear import Answer
from robustm._results.averages.multiplicity import ADJUSTMENTS
from robustm._results.averages.scenarios import Scenarios, names_in, predictor_named
from robustm._results.calibration.table import inverse_predict
from robustm._results.fitted import Fitted
from robustm._runtime import warn
from robustm.exceptions import InputError


class Averages:
    _fit: Fitted

    @lists_its_keywords
    def design_matrix(self, newdata: Any = None) -> pd.DataFrame:
        """Return the model's columns, for the rows used or for new ones.

        It is neither weighted nor does it hold the offset. A row with a missing predictor is NaN.
        """
        return prediction.design_matrix(self._fit, newdata)

    @lists_its_keywords
    def avg_predictions(
        self, by: Any = None, *, at: Any = None, balanced: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the prediction averaged over the rows used, with its interval.

        Parameters
        ----------
        by : column name or list of names, optional
            Average within each group of rows, as marginaleffects does. The groups keep their own
            values of the other predictors, so these averages are not adjusted for them.
        at : mapping, column name or list of names, optional
            Give every row each of these values in turn, as in ``{"age": [30, 50]}``. A factor's
            name alone stands for all its levels. These are the adjusted predictions.
        balanced : bool
            Average over an even grid of the factors, with numbers at their means, as emmeans
            does. As there, a number with two values counts as a factor, and a nested factor
            is averaged within the outer one.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        A frame of the labels, and then the numbers of `tidy`. What the data do not determine is
        NaN; a warning gives the reason, which ``attrs["notes"]`` keeps.

        Examples
        --------
        >>> import robustm
        >>> data = {"g": list("aaabbb"), "x": [1, 2, 3, 2, 3, 4], "y": [1, 2, 3.3, 4, 5.3, 6]}
        >>> fit = robustm.rlm("y ~ x + g", data, loss="squared")
        >>> fit.avg_predictions(at="g")[["g", "estimate"]].round(2)
           g  estimate
        0  a      2.64
        1  b      4.56
        """
        asked = Scenarios.of(self._fit.averager, by, at, balanced)
        found = estimates.predictions(self._fit, asked, check_alpha(alpha))
        return _shown([found], notes=estimates.nesting_notes(self._fit, asked))

    @lists_its_keywords
    def avg_comparisons(
        self,
        variable: str | None = None,
        *,
        by: Any = None,
        at: Any = None,
        pairwise: bool = False,
        balanced: bool = False,
        adjust: str | None = None,
        comparison: str = "difference",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average change in the prediction between the levels of a column.

        Parameters
        ----------
        variable : str, optional
            A column of the data. Its levels are compared with the reference level. A number is
            raised by 1, unless it has two values, or `at` gives the values to compare.
            By default, each predictor in turn that is neither absorbed nor in `by` or `at`.
        pairwise : bool
            Whether to compare all pairs of levels, each later one less each earlier one.
        adjust : {"tukey", "holm", "bonferroni", "fdr_bh"}, optional
            Allow for the number of a variable's comparisons within each group of `by` and `at`.
            Tukey's method needs `pairwise`. Holm's and ``"fdr_bh"`` come with Bonferroni's
            intervals.
        comparison : {"difference", "ratio", "lift"}
            A ratio divides the two average predictions, and is tested against 1. The lift is the
            ratio less 1. Their intervals and tests are made on the log scale, so that they do not
            depend on the reference, and are withheld unless both sides are clearly away from 0.

        The other parameters, and the result, are those of `avg_predictions`.
        """
        fit, names = self._fit, names_in(variable, "variable")
        if variable is not None and len(names) != 1:
            raise InputError(f"variable must name one column of the data, not {variable!r}.")
        if not isinstance(pairwise, bool):
            raise InputError(f"pairwise must be True or False, not {pairwise!r}.")
        check_choice("comparison", comparison, estimates.COMPARISONS)
        if adjust is not None:
            fit.check_intervals()
            check_choice("adjust", adjust, ADJUSTMENTS)
        if adjust == "tukey" and not pairwise:
            raise InputError('adjust="tukey" is for all pairs. Pass pairwise=True, or use "holm".')
        asked = Scenarios.of(fit.averager, by, at, balanced)
        meant, alpha = fit.averager.column_meant, check_alpha(alpha)
        groups = set(map(meant, names_in(by, "by")))
        if variable is None:
            held = groups | set(asked.at) | estimates.absorbed_columns(fit)
            predictors = [x for name, x in fit.averager.predictors.items() if name not in held]
            predictors = [x for x in predictors if x.levels is not None or not pairwise]
            if not predictors:
                raise InputError("No predictor is left to compare. Name one as the variable.")
        elif meant(names[0]) in groups:
            raise InputError(f"{names[0]!r} is compared, so it cannot be in by too.")
        else:
            predictors = [predictor_named(fit.averager, names[0])]
        found = [
            estimates.comparisons(fit, each, asked, pairwise, adjust, alpha, comparison)
            for each in predictors
        ]
        return _shown(found, notes=estimates.nesting_notes(fit, asked))

    @lists_its_keywords
    def avg_slopes(
        self,
        variables: Any = None,
        *,
        by: Any = None,
        at: Any = None,
        balanced: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average derivative by a column of the data, through every term that uses it.

        `variables` is a name or a list of names, and by default every numeric predictor. A date
        counts in days. A jump, as that of ``I(x > 3)``, is no part of a slope. The derivatives
        are numerical, with about eight digits. The other parameters, and the result, are those of
        `avg_predictions`.
        """
        fit, alpha = self._fit, check_alpha(alpha)
        predictors = [predictor_named(fit.averager, x) for x in names_in(variables, "variables")]
        if variables is None:
            predictors = [each for each in fit.averager.predictors.values() if each.is_number]
        if not predictors:
            raise InputError("There is no numeric predictor to give a slope. Use avg_comparisons.")
        asked = Scenarios.of(fit.averager, by, at, balanced)
        found = [estimates.slopes(fit, each, asked, alpha) for each in predictors]
        return _shown(found, most=3, notes=estimates.nesting_notes(fit, asked))

    @lists_its_keywords
    def delta_method(self, expressions: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return functions of the coefficients, such as ``"a / b"``, in the columns of `tidy`.

        `expressions` is a text or a list of texts. They may hold the coefficients' printed names,
        numbers, ``+ - * / ^``, and ``exp``, ``log``, ``log2``, ``log10`` and ``sqrt``. Each is
        tested against 0. If a denominator, or what is under a logarithm or a root, is not clearly
        away from 0, the interval is withheld, and a warning says so.

        The text is never run as Python. A printed name comes first: if the model has both ``x`` and
        ``log(x)``, put ``x`` in backticks to take the logarithm of its coefficient.

        Examples
        --------
        >>> import robustm
        >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [-4.1, -1.9, 0.1, 2, 3.9, 6.1]}
        >>> fit = robustm.rlm("y ~ x", data, loss="squared")
        >>> fit.delta_method("-Intercept / x")[["term", "estimate"]].round(2)
                     term  estimate
        0  -Intercept / x      1.99
        """
        return _shown([delta.delta_method(self._fit, expressions, check_alpha(alpha))])

    @lists_its_keywords
    def inverse_predict(
        self,
        values: Any,
        variable: str,
        *,
        at: Any = None,
        weights: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the value of a predictor behind each new reading, with its interval.

        The interval holds the values at which the reading would be no surprise, given its own
        noise and the curve's. With the squared loss, it is the classical inversion interval.

        Parameters
        ----------
        values : number, list, Series, mapping or table
            One item for each sample: a reading, or a list or row of its replicates. They are on
            the scale of the formula's left side, so for ``log(y) ~ x`` they are logarithms.
        variable : str
            The numeric column of the data to find.
        at : mapping, optional
            The value of every other predictor. Several values are each tried for every sample.
        weights : number, list or expression, optional
            The precision weight of one reading of each sample; a weighted fit needs it. An
            expression such as ``"1 / x^2"`` is computed at the estimate.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        A frame of ``term``, ``reading``, ``replicates``, the labels of `at`, ``estimate``,
        ``std_error``, ``conf_low`` and ``conf_high``. Where the curve is flat or turns, the
        interval is infinite or NaN; a warning gives the reason, which ``attrs["notes"]`` keeps.

        Notes
        -----
        An estimate outside the range of the standards is given, with a warning. If the curve is too
        flat, or turns within the interval, one or both ends are infinite. If values in another part
        of the range fit too, the interval is NaN. If the curve reaches the reading twice, or never,
        so is the estimate.

        The scatter of replicates is pooled with the fit's. With clusters or a series they count as
        one reading, since they may share their noise. If you have only the mean of m readings,
        multiply its weight by m. Outside the calibrated range, an expression for the weights is
        computed at the nearest end. For a fit of arrays, each column is a separate predictor.

        A new reading can be wild, so from 1 / alpha rows on, the interval follows the tails of the
        residuals; with fewer, it takes the reading for an ordinary one. It follows an uneven spread
        wherever the fit's prediction intervals do.

        Examples
        --------
        >>> import robustm
        >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [0.1, 2.1, 3.9, 6, 8.1, 9.9]}
        >>> fit = robustm.rlm("y ~ x", data, loss="squared")
        >>> fit.inverse_predict(5, "x")[["estimate", "conf_low", "conf_high"]].round(2)
           estimate  conf_low  conf_high
        0      2.49      2.35       2.64
        """
        found = inverse_predict(self._fit, values, variable, at, weights, check_alpha(alpha))
        return _shown([found]).set_axis(found.table.index)


def _shown(
    answers: list[Answer], most: int | None = None, notes: Sequence[str] = ()
) -> pd.DataFrame:
    table = pd.concat([answer.table for answer in answers], ignore_index=True)
    table.attrs["notes"] = [reason for answer in answers for reason in answer.reasons] + [*notes]
    if table.attrs["notes"]:
        warn(" ".join(table.attrs["notes"][:most]))
    return table
