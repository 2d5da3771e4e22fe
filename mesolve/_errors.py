"""The exceptions that mesolve raises, and its warning."""


class Error(Exception):
    """Base of every error that mesolve raises on purpose."""

    __module__ = "mesolve"


class SchemeError(Error):
    """Bad input: a scheme, a value, an option or a file."""

    __module__ = "mesolve"


class NotWholeError(SchemeError):
    """A count or a coefficient is not a whole number in its range."""


class SolveError(Error):
    """The quantity does not exist, did not converge, or is over a limit."""

    __module__ = "mesolve"


class TooLargeError(SolveError):
    """The job is over the limit on states or on memory; another method may still manage it."""


class SchemeWarning(UserWarning):
    """A model is valid, but probably does not say what its author meant."""

    __module__ = "mesolve"


class StateLimitError(TooLargeError):
    """The job needs more than `limit` states."""

    def __init__(self, message: str, limit: int = 0) -> None:
        super().__init__(message)
        self.limit = limit


class StagingError(SolveError):
    """Drawing a reaction's species one at a time fails on so many `states`. Listing its outcomes may still work."""

    def __init__(self, message: str, states: int = 0) -> None:
        super().__init__(message)
        self.states = states


class NotConvergedError(SolveError):
    """The main quantity kept changing as the cut grew, at last by `shortfall`. With `was_runaway`, the cut absorbed."""

    def __init__(self, message: str, shortfall: float = 1.0, was_runaway: bool = False) -> None:
        super().__init__(message)
        self.shortfall, self.was_runaway = shortfall, was_runaway


class NoQsdError(SolveError):
    """Extinction is certain, but no one quasi-stationary law stands apart from the others."""
