"""The exceptions that mesolve raises."""


class Error(Exception):
    """Base of every error that mesolve raises on purpose."""

    __module__ = "mesolve"


class SchemeError(Error):
    """Bad input: a scheme, a value, an option or a file."""

    __module__ = "mesolve"


class SolveError(Error):
    """The quantity does not exist, did not converge, or is over a limit."""

    __module__ = "mesolve"


class TooLargeError(SolveError):
    """The job is over the limit on states or on memory; another method may still manage it."""
