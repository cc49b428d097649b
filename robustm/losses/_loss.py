"""The record that describes a loss."""

import sys
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from robustm.exceptions import InputError

Array = NDArray[np.float64]
Elementwise = Callable[[Array], Array]


@dataclass(frozen=True)
class Loss:
    """A loss at the threshold 1, as elementwise functions of an array.

    Before a fit uses a loss of your own, it checks the assumptions of Bellec and Koriyama
    (2025) numerically, and names the one that fails. It also divides the loss by the
    steepest slope of `psi`, which changes neither the coefficients nor the risk.

    Parameters
    ----------
    rho : callable
        The loss: convex, differentiable, and least at 0 alone.
    psi : callable
        The derivative of `rho`: bounded and Lipschitz.
    psi_prime : callable, optional
        The derivative of `psi`. Without it, tr(V) is estimated by seeded Monte Carlo.
    name : str
        What summaries call the loss.

    Examples
    --------
    >>> import numpy as np
    >>> arctan = Loss(
    ...     rho=lambda u: u * np.arctan(u) - np.log1p(u**2) / 2,
    ...     psi=np.arctan,
    ...     psi_prime=lambda u: 1 / (1 + u**2),
    ...     name="arctan",
    ... )
    >>> arctan
    Loss(name='arctan')
    """

    __module__ = "robustm.losses"  # so that pickles name the public path, which will not move

    rho: Elementwise = field(repr=False)
    psi: Elementwise = field(repr=False)
    psi_prime: Elementwise | None = field(default=None, repr=False)
    _: KW_ONLY
    name: str = "custom"

    def __post_init__(self) -> None:
        given = {"rho": self.rho, "psi": self.psi}
        if self.psi_prime is not None:
            given["psi_prime"] = self.psi_prime
        for argument, function in given.items():
            if not callable(function):
                raise InputError(f"{argument} must be a function of an array, not {function!r}.")
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"The name of a loss must be some text, not {self.name!r}.")

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Store a built-in loss by its name, since its functions are private."""
        built_in = getattr(sys.modules[self.__module__], self.name, None) is self
        return self.name if built_in else super().__reduce_ex__(protocol)
