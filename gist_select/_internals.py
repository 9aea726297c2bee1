"""Checks that the private names which we use of other libraries are still there."""

import functools
import sys

from gist_select._errors import InputError

# docs/systems.md says what ran at each end of a range.
TESTED = {
    "accelerate": "1.4 to 1.16",
    "lightning": "2.4 to 2.6",
    "ray": "2.40 to 2.61",
    "torch": "2.9 to 2.16",
    "transformers": "5.0 to 5.27",
}


def changed_library(package: str, what: str) -> InputError:
    """The error for a release of `package` that lacks `what`."""
    library = "lightning" if "lightning" in package else package
    version = getattr(sys.modules.get(package), "__version__", "")
    return InputError(
        f"gist_select relies on {what}, which {package} {version} does not have. It is tested with {library}"
        f" {TESTED[library]}: install one of those, or upgrade gist_select"
    )


def require_internals(package: str, owner: object, *paths: str) -> None:
    """Raise unless `owner` has each of these dotted attributes."""
    for path in paths:
        try:
            functools.reduce(getattr, path.split("."), owner)
        except AttributeError:
            raise changed_library(package, f"{getattr(owner, '__name__', type(owner).__name__)}.{path}") from None
