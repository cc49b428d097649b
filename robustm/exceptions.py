"""The errors and warnings that robustm raises."""


class RobustmError(Exception):
    """The base of every error that robustm raises on purpose."""


class InputError(RobustmError, ValueError):
    """An argument, formula, table or file cannot be used as it is."""


class FormulaError(InputError):
    """A formula or expression cannot be parsed or evaluated."""


class DataError(InputError):
    """The values in the data do not allow the fit or the prediction."""


class ReadError(InputError):
    """A file cannot be read as one table, or can be read in two ways."""


class MissingDependencyError(RobustmError, ImportError):
    """An optional library is needed; the message names the extra that brings it."""


class RobustmWarning(UserWarning):
    """The base of every warning that robustm gives."""


class ConvergenceWarning(RobustmWarning):
    """The solver stopped before it could certify the optimum."""
