"""The errors that users can cause, and so should catch."""


class InputError(ValueError):
    """An argument, a config value or the data is not usable. The message names which."""


class FormatError(InputError):
    """A file is malformed, ambiguous, past a limit, or from a newer release."""


class BudgetError(InputError):
    """The job needs more memory or search than its budget allows."""


def missing_extra(package: str, extra: str) -> InputError:
    return InputError(f'{package} is not installed: run pip install ".[{extra}]" in a checkout of gist_select')
