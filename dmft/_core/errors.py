"""The two errors that the toolkit raises on purpose."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """A computation did not reach the accuracy it promises, so it returns nothing."""
