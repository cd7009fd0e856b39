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


class Damaged(UsageError):
    """A file that rulesel stored is no longer as it was written."""

    def __init__(self, url: str, cause: str, remedy: str) -> None:
        super().__init__(f"{url} is damaged: {cause}. {remedy}")
        self.url, self.cause = str(url), cause

    def __reduce__(self) -> tuple[type[UsageError], tuple[object, ...]]:
        return UsageError, self.args


class DamagedWork(Damaged):
    """The file is one of unfinished work, which can be done again."""

    def __init__(self, url: str) -> None:
        super().__init__(url, "it is missing or not as it was written", "Run the same command again to redo the work.")
