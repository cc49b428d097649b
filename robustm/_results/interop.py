"""What lets other libraries' table makers read a result."""

from robustm._results.fitted import Fitted


class Interoperable:
    _fit: Fitted
