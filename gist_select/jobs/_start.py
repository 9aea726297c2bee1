"""Load the libraries that the jobs need, quickly."""

import gc
import importlib
import sys


def load_jobs() -> None:
    """Import without the garbage collector, which would spend a quarter of the start on objects that all stay."""
    if "torch" in sys.modules or not gc.isenabled():  # Another program has called us, and keeps its own settings.
        return
    gc.disable()
    try:
        importlib.import_module("gist_select.jobs._launch")
        gc.freeze()
    finally:
        gc.enable()
