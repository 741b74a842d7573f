"""The one exception that means "the user can fix this"."""


class InputError(ValueError):
    """A mistake in a flag, config or file. The message names the cause; commands exit 2 on it."""
