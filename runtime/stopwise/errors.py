"""The two kinds of failure that the command line reports without a traceback."""


class StopwiseError(Exception):
    """A failure that is not the input's fault, such as a full disk. Exit status 1."""


class InputError(StopwiseError, ValueError):
    """Bad input. The message names the file, the field and the remedy. Exit status 2."""
