"""A check holds its code, its test and its words. An estimator lists those that it runs.

A check fires only on a departure that is both beyond chance and large enough to matter, so that it
stays quiet under the model and does not nag on a million rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from robustm._display.blocks import Flag
from robustm._results.checks.sensitivity import Sensitivity
from robustm._results.checks.unchecked import Attempts
from robustm._results.fitted import Fitted


class Note(str):
    """A sentence that says what is so, or what was done, and asks for no action."""


@dataclass
class Inspection:
    """What the checks of one fit share."""

    beside: Sensitivity
    attempt: Attempts = field(default_factory=Attempts)
    on_plane: int = 0  # rows, once they are counted; their residuals are only rounding error

    @property
    def fit(self) -> Fitted:
        return self.beside.fit

    def flags(self) -> list[Flag]:
        """Return a flag for each failed check, the gravest first, and a note of those not done."""
        found = [flag for check in self.fit.estimator.checks for flag in self._of(check)]
        if failed := "; ".join(f"{what}, as {why}" for what, why in self.attempt.failed.items()):
            sentence = f"This summary could not check for {failed}. The estimates are not affected."
            found.append(Flag("unchecked", sentence, False, "some checks could not be done"))
        return found

    def _of(self, check: "Check") -> Iterable[Flag]:
        return self.attempt(check.what, lambda: list(check.flags(self)), [])


class Check:
    code: str
    what: str  # it looks for
    doubt = ""  # for a report, after "Only with care"
    reason = ""  # why it leaves no intervals, if it can

    def voids(self, fit: Fitted) -> bool:
        """Tell whether no interval of the fit holds, so that all must be withheld."""
        return False

    def urgent(self, fit: Fitted) -> str:
        """Return what cannot wait for the summary: whoever reads only `params` must hear of it."""
        return ""

    def test(self, seen: Inspection) -> str:
        """Return what was found and what to do, as a warning or a `Note`; or nothing."""
        return self.urgent(seen.fit)

    def flags(self, seen: Inspection) -> Iterator[Flag]:
        if sentence := self.test(seen):
            yield flag(self.code, sentence, self.doubt, self.reason)


def flag(code: str, sentence: str, doubt: str = "", reason: str = "") -> Flag:
    if isinstance(sentence, Note):
        return Flag(code, str(sentence), warns=False)
    return Flag(code, sentence, True, doubt, reason)
