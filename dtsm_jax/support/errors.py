"""The error and the warning that users can catch."""


class InputError(ValueError):
    """Data, a setting or a stored file cannot be used. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit's draws may not represent its posterior. The message says what to do."""
