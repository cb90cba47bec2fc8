"""Every failure that a user may meet, each with its exit code."""


class GrcaError(Exception):
    """The run failed. Finished work is kept."""

    exit_code = 1


class InputError(GrcaError):
    """Bad usage or input. The message names the file, the cause and the way out."""

    exit_code = 2


class NoValidData(InputError):
    """A cube can be read, but no band or no pixel is left."""


class Unfinished(GrcaError):
    """The same command, run again, will carry on."""

    exit_code = 75


class Stopped(GrcaError):
    """A signal ended the run, after a checkpoint."""

    def __init__(self, message: str, signal_number: int = 0) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class BelowRequirement(GrcaError):
    """The run is done, but its verdict is worse than --require."""

    exit_code = 3
