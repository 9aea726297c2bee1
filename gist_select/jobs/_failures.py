"""Which errors are the user's to fix, and their one line."""

from gist_select._errors import InputError

USER_ERRORS = (InputError, OSError, MemoryError)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return kind + " ".join(str(error).split())
