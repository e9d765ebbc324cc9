"""The two ways in which a run fails. Both are raised on every rank."""


class InputError(ValueError):
    """The input is wrong. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance, or a time step was unstable."""
