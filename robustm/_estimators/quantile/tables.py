"""One table from that of each quantile."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from robustm._estimators.quantile.crossing import crosses
from robustm._runtime import warn
from robustm.exceptions import InputError


def stacked(tables: Mapping[float, pd.DataFrame], rising: bool = False) -> pd.DataFrame:
    """Put ``tau`` first. The estimates of predictions should be `rising` with it."""
    each = list(tables.values())
    if "tau" in each[0]:
        raise InputError(
            "The data's column 'tau' would clash with the column that names the quantile. Rename "
            "it, or ask each of the fits by itself."
        )
    joined = pd.concat(each, ignore_index=True)
    joined.insert(0, "tau", np.repeat(list(tables), [len(x) for x in each]))
    notes = list(dict.fromkeys(note for x in each for note in x.attrs.get("notes", ())))
    if rising and (count := crosses(np.column_stack([x["estimate"] for x in each])).sum()):
        notes.append(
            f"The fitted quantiles cross in {count:,} of these averages. They are left unsorted, "
            "so that each keeps its interval."
        )
        warn(notes[-1])
    if "notes" in each[0].attrs:
        joined.attrs["notes"] = notes
    return joined
