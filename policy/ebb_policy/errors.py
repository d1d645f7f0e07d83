"""The base of every error that is the user's to fix."""


class UserError(Exception):
    """Its message names the cause, so the command line prints it with no traceback."""
