"""The gist-select command. Nothing heavy loads before a job starts, so --help answers at once."""

import os
import re
import sys

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from gist_select._errors import InputError
from gist_select.jobs._failures import USER_ERRORS, describe
from gist_select.jobs._interrupts import never_lost

_PATH_KEYS = re.compile(
    r"out|export|cache|job\.input|model\.(name|weights)|data\.(embeddings|scores|logits|labels|ids|preselected|images|"
    r"texts|records|costs|avoid|against|target|test_\w+|root|\w+_key|id_column|delimiter|decimal)"
)
_CHECK = """gist-select check tests this machine: its GPUs, driver, FAISS build and shared memory, and every selector on
every device. It says what to do about each fault, and then exits with 1. CUDA_VISIBLE_DEVICES chooses the GPUs."""
_QUOTING = "A value with commas, spaces, = or brackets needs inner quotes, as in \"key='a,b'\"; for a sweep add -m."


@hydra.main(version_base="1.3", config_path="pkg://gist_select.configs", config_name="config")
def _app(config: DictConfig) -> None:
    from gist_select.jobs._launch import launch

    try:
        launch(config)
    except (*USER_ERRORS, OmegaConfBaseException) as error:  # Hydra would add a line of its own.
        sys.exit(f"gist-select: error: {_explained(error)}")


def _literal(argument: str, sweeping: bool) -> str:
    """Quote a path, so that Hydra takes it as typed. In a sweep, commas still list several, unless that file exists."""
    key, equals, value = argument.partition("=")
    if not equals or not _PATH_KEYS.fullmatch(key.lstrip("+")) or value[:1] in ("", "'", '"') or value == "null":
        return argument
    exists = os.path.exists(os.path.expanduser(value))
    about_files = not key.endswith(("_key", "id_column", "delimiter", "decimal"))
    if not about_files and (value[0] in "[{" or re.fullmatch(r"-?\d+", value)):
        return argument
    parts = value.split(",") if sweeping and not exists and about_files else [value]
    escaped = (re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + (found[2] and "\\'"), part) for part in parts)
    return f"{key}=" + ",".join("'" + (part.replace("${", "\\${") if exists else part) + "'" for part in escaped)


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


def main() -> None:
    checking = sys.argv[1:2] == ["check"]
    sweeping = any(argument in ("-m", "--multirun", "hydra.mode=MULTIRUN") for argument in sys.argv)
    arguments = sorted(sys.argv[1:], key=lambda argument: argument not in ("-m", "--multirun"))  # Hydra wants it first.
    sys.argv[1:] = [_literal(argument, sweeping) for argument in arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hands errors to the lines below, instead of printing a traceback.
    try:
        with never_lost():
            if checking:
                _check(sys.argv[2:])
            else:
                _app()
    except KeyboardInterrupt:
        kept = (
            "Finished jobs keep their results"
            if sweeping
            else "With the same out=, a selection resumes from its checkpoint"
        )
        print(f"gist-select: interrupted. {kept}." if not checking else "gist-select: interrupted.", file=sys.stderr)
        sys.exit(130)
    except (*USER_ERRORS, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"gist-select: error: {_explained(error)}")
