"""Errors whose message is all that a user needs to see."""


class UserError(Exception):
    """Bad input or an unusable file. The command line prints the message without a traceback."""


class DirectoryRefusedError(UserError):
    """The run directory belongs to another config or a live process, and was left untouched."""
