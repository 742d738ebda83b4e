"""Failures that are shown as one message, with no traceback."""


class BessError(Exception):
    """Something outside the user's input failed: a disk, a server, a stored file."""

    exit_status = 1


class InputError(BessError):
    """The user's input is wrong. The message names the file, the place and the cause."""

    exit_status = 2
