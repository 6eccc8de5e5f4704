"""Errors whose message is all that a user needs to see."""


class UserError(Exception):
    """Bad input or an unusable file. The command line prints the message without a traceback."""


class OverridableError(UserError):
    """The run can go on all the same, if it is resumed with this override."""

    def __init__(self, message: str, override: str) -> None:
        super().__init__(f"{message} To train all the same, add {override}")
        self.override = override


class DirectoryRefusedError(UserError):
    """The run directory belongs to another config or a live process, and was left untouched."""
