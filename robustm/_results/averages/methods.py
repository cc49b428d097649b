"""The methods of a result that answer in the data's own terms."""

from typing import Any

import pandas as pd

from robustm._arguments import check_alpha, check_choice, lists_its_keywords
from robustm._results import prediction
from robustm._results.averages import estimates
from robustm._results.averages.multiplicity import ADJUSTMENTS
from robustm._results.averages.scenarios import Scenarios, names_in, predictor_named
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
            does. As there, a number with two values counts as a factor.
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
        return _shown([estimates.predictions(self._fit, asked, check_alpha(alpha))])

    @lists_its_keywords
    def avg_comparisons(
        self,
        variable: str,
        *,
        by: Any = None,
        at: Any = None,
        pairwise: bool = False,
        balanced: bool = False,
        adjust: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average change in the prediction between the levels of a column.

        Parameters
        ----------
        variable : str
            A column of the data. Its levels are compared with the reference level. A number is
            raised by 1, unless it has two values, or `at` gives the values to compare.
        pairwise : bool
            Whether to compare all pairs of levels, each later one less each earlier one.
        adjust : {"tukey", "holm", "bonferroni", "fdr_bh"}, optional
            Allow for the number of comparisons within each group of `by` and `at`. Tukey's
            method needs `pairwise`. Holm's and ``"fdr_bh"`` come with Bonferroni's intervals.

        The other parameters, and the result, are those of `avg_predictions`.
        """
        fit, names = self._fit, names_in(variable, "variable")
        if len(names) != 1:
            raise InputError(f"variable must name one column of the data, not {variable!r}.")
        if not isinstance(pairwise, bool):
            raise InputError(f"pairwise must be True or False, not {pairwise!r}.")
        if adjust is not None:
            fit.check_unpenalised()
            check_choice("adjust", adjust, ADJUSTMENTS)
        if adjust == "tukey" and not pairwise:
            raise InputError('adjust="tukey" is for all pairs. Pass pairwise=True, or use "holm".')
        if names[0] in names_in(by, "by"):
            raise InputError(f"{names[0]!r} is compared, so it cannot be in by too.")
        predictor, asked = (
            predictor_named(fit.averager, names[0]),
            Scenarios.of(fit.averager, by, at, balanced),
        )
        found = estimates.comparisons(fit, predictor, asked, pairwise, adjust, check_alpha(alpha))
        return _shown([found])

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
        counts in days. A jump, as that of ``I(x > 3)``, is no part of a slope. The other
        parameters, and the result, are those of `avg_predictions`.
        """
        fit, alpha = self._fit, check_alpha(alpha)
        predictors = [predictor_named(fit.averager, x) for x in names_in(variables, "variables")]
        if variables is None:
            predictors = [each for each in fit.averager.predictors.values() if each.is_number]
        if not predictors:
            raise InputError("There is no numeric predictor to give a slope. Use avg_comparisons.")
        asked = Scenarios.of(fit.averager, by, at, balanced)
        return _shown([estimates.slopes(fit, each, asked, alpha) for each in predictors])


def _shown(answers: list[estimates.Answer]) -> pd.DataFrame:
    table = pd.concat([answer.table for answer in answers], ignore_index=True)
    table.attrs["notes"] = [reason for answer in answers for reason in answer.reasons]
    if table.attrs["notes"]:
        warn(" ".join(table.attrs["notes"][:3]))
    return table
