"""The error that marks a user's mistake."""


class InputError(ValueError):
    """Wrong input. The message names the cause, so the command line shows it with no traceback."""
