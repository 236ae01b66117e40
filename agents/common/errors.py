"""The error that a failed solve raises."""


class SolverError(RuntimeError):
    """No solver gave an answer that passed the check.

    `fit` raises it only in its first iteration; later it warns and keeps the last complete one.

    Examples:
        >>> issubclass(falp.SolverError, RuntimeError)
        True
    """
