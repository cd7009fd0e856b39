"""The one error that a user can mend."""


class UsageError(Exception):
    """Bad input or an unusable option. The message gives the cause and the remedy."""
