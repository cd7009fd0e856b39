"""The one error that a user can mend."""


class UsageError(Exception):
    """Bad input or an unusable option. The message gives the cause and the remedy."""


class UnknownFlag(UsageError):
    """Neither ours nor Beam's. `has_remedy` if the message names a flag of Beam's that may have been meant."""

    def __init__(self, message: str, flag: str = "", has_remedy: bool = False) -> None:
        super().__init__(message)
        self.flag, self.has_remedy = flag, has_remedy


class JobStored(UsageError):
    """The job was stored for later, as Beam's flags asked, so there is no result. For a command that is success."""


class JobOutOfReach(UsageError):
    """A cluster's job may still be running, so its inputs must stay."""
