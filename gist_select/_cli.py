"""The gist-select command. Nothing heavy loads before a job starts, so --help answers at once."""

import argparse
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from gist_select._errors import InputError
from gist_select.jobs._failures import USER_ERRORS, describe
from gist_select.jobs._interrupts import never_lost
from gist_select.jobs._start import load_jobs

_PATH_KEYS = re.compile(
    r"out|export|cache|job\.input|model\.(name|weights)|data\.(embeddings|scores|logits|labels|groups|ids|preselected|images|"
    r"texts|records|costs|avoid|against|target|test_\w+|root|\w+_key|id_column|delimiter|decimal)"
)
_CHECK = """gist-select check tests this machine: its GPUs, driver, FAISS build and shared memory, and every selector on
every device. It says what to do about each fault, and then exits with 1. CUDA_VISIBLE_DEVICES chooses the GPUs."""
_QUOTING = "A value with commas, spaces, = or brackets needs inner quotes, as in \"key='a,b'\"; for a sweep add -m."


@hydra.main(version_base="1.3", config_path="pkg://gist_select.configs", config_name="config")
def _app(config: DictConfig) -> None:
    load_jobs()
    from gist_select.jobs._launch import launch

    try:
        launch(config)
    except (*USER_ERRORS, OmegaConfBaseException) as error:  # Hydra would add a line of its own.
        sys.exit(f"gist-select: error: {_explained(error)}")


def _literal(argument: str, sweeping: bool) -> str:
    """Quote a path, so that Hydra takes it as typed. [a,b] is a list, and in a sweep a,b are two jobs.

    A file of that very name comes first.
    """
    key, equals, value = argument.partition("=")
    if not equals or not _PATH_KEYS.fullmatch(key.lstrip("+")) or value[:1] in ("", "'", '"') or value == "null":
        return argument
    exists = os.path.exists(os.path.expanduser(value))
    about_files = not key.endswith(("_key", "id_column", "delimiter", "decimal"))
    if not about_files and (value[0] in "[{" or re.fullmatch(r"-?\d+", value)):
        return argument
    if exists or not about_files:
        return f"{key}={_quoted(value, exists)}"
    choices = _split(value) if sweeping else [value]
    is_list = [key.lstrip("+").startswith("data.") and choice[:1] + choice[-1:] == "[]" for choice in choices]
    lists = (
        f"[{','.join(_quoted(part.strip(), False) for part in _split(choice[1:-1]))}]"
        if listed
        else _quoted(choice, False)
        for choice, listed in zip(choices, is_list, strict=True)
    )
    return f"{key}={','.join(lists)}"


def _split(text: str) -> list[str]:
    """Split at the commas outside brackets, braces and quotes."""
    return re.findall(r"""(?:\[[^\]]*\]|\{[^}]*\}|(?<![^, ])'[^']*'|(?<![^, ])"[^"]*"|[^,])+""", text)


def _quoted(path: str, exists: bool) -> str:
    if not exists and path[:1] + path[-1:] in ("''", '""'):
        return path
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + (found[2] and "\\'"), path)
    return "'" + (escaped.replace("${", "\\${") if exists else escaped) + "'"


def _explained(error: Exception) -> str:
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return describe(error)
    text = str(error).partition("Config search path")[0].partition("full_key")[0].partition("See https")[0]
    if "Ambiguous value" in text or type(error).__name__ == "OverrideParseException":
        return f"{text.splitlines()[0]}. {_QUOTING}"
    return " ".join(text.partition("To append")[0].split()).rstrip(".") + ". See gist-select --help"


def _check(arguments: list[str]) -> None:
    if arguments in (["-h"], ["--help"]):
        return print(_CHECK)
    if arguments:
        raise InputError(f"check takes no settings, but was given {arguments[0]}")
    from gist_select.jobs._check import check

    sys.exit(1 if check() else 0)


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 on, argparse refuses a help text that is not a string, and Hydra 1.3 passes one."""
    if not hasattr(argparse.ArgumentParser, "_check_help"):
        yield
        return
    argparse.ArgumentParser._check_help = lambda parser, action: None
    try:
        yield
    finally:
        del argparse.ArgumentParser._check_help  # Uncovers the base class's own.


@contextmanager
def _remote_out() -> Iterator[None]:
    """Let a run whose `out` is a URL work in a local folder, which is uploaded at the end."""
    place = next((place for place, argument in enumerate(sys.argv) if re.match(r"out='\w+://", argument)), None)
    if place is None:
        yield
        return
    from gist_select.jobs.runs._remote_run import staged_run

    with staged_run(sys.argv[place][5:-1], "overwrite=true" in map(str.lower, sys.argv)) as folder:
        sys.argv[place] = f"out={_quoted(str(folder), True)}"
        yield


def main() -> None:
    checking = sys.argv[1:2] == ["check"]
    sweeping = any(argument in ("-m", "--multirun", "hydra.mode=MULTIRUN") for argument in sys.argv)
    arguments = sorted(sys.argv[1:], key=lambda argument: argument not in ("-m", "--multirun"))  # Hydra wants it first.
    sys.argv[1:] = [_literal(argument, sweeping) for argument in arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hands errors to the lines below, instead of printing a traceback.
    try:
        with never_lost(), _lazy_help_allowed():
            if checking:
                _check(sys.argv[2:])
            else:
                with _remote_out():
                    _app()
    except KeyboardInterrupt:
        kept = (
            "Finished jobs keep their results, and the same command with the same out= skips them"
            if sweeping
            else "With the same out=, a selection resumes from its checkpoint"
        )
        print(f"gist-select: interrupted. {kept}." if not checking else "gist-select: interrupted.", file=sys.stderr)
        sys.exit(130)
    except (*USER_ERRORS, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"gist-select: error: {_explained(error)}")
