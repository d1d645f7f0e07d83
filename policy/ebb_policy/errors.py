"""The base of every error that is the user's to fix."""


class UserError(Exception):
    """Its message names the cause, so the command line prints it with no traceback."""


def escaped(text: str) -> str:
    """Someone else's text, with nothing left in it that a terminal would obey."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
