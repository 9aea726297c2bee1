"""What text and image models from Hugging Face share: looking at their files, and loading them quietly."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

from gist_select._errors import InputError


def json_file(model: str, name: str) -> dict[str, Any] | None:
    """Read a JSON file of a model in a folder or on the Hub. Empty if it is absent, and None if that is unknown."""
    try:
        path = Path(model, name) if os.path.isdir(model) else _downloaded(model, name)
        return dict(json.loads(path.read_bytes())) if path and path.is_file() else {}
    except Exception:  # Loading the model will name the cause.
        return None


def _downloaded(model: str, name: str) -> Path | None:
    import huggingface_hub
    from huggingface_hub.utils import EntryNotFoundError, LocalEntryNotFoundError

    if (cached := huggingface_hub.try_to_load_from_cache(model, name)) is not None:
        return Path(cached) if isinstance(cached, str) else None
    try:
        return Path(huggingface_hub.hf_hub_download(model, name))
    except LocalEntryNotFoundError as error:  # The Hub is out of reach, or a mirror answers with a bare 404.
        if getattr(getattr(error.__cause__, "response", None), "status_code", None) == HTTPStatus.NOT_FOUND:
            return None
        raise
    except EntryNotFoundError:
        return None


def has_image_processor(model: str) -> bool | None:
    """Whether a model says how to prepare its images. None if its files cannot be seen."""
    own = json_file(model, "preprocessor_config.json")
    if own is None:
        return None
    if own:  # Models of speech have the same file.
        return bool({"image_processor_type", "image_mean", "size"} & set(own))
    return "image_processor" in (json_file(model, "processor_config.json") or {})


@contextmanager
def loading(model: str, package: str, level: int, failure: str) -> Iterator[None]:
    """Hide progress bars and a package's messages below `level`. Errors begin with `failure`."""
    from transformers.utils import logging as switches

    notes = logging.getLogger(package)
    set_hook = getattr(switches, "set_tqdm_hook", lambda hook: None)  # Older versions lack it.
    before, hook = notes.level, set_hook(lambda bar, args, named: bar(*args, **named | {"disable": True}))
    notes.setLevel(max(notes.getEffectiveLevel(), level))
    try:
        yield
    except Exception as error:  # Each file of a model has its own reader, and each reader its own errors.
        if "trust_remote_code" in str(error):
            raise InputError(
                f"model {model!r} needs its own code, which is never run here: if you trust it, load it yourself and"
                " pass the SentenceTransformer, or the image model with its processor as transform"
            ) from None
        raise InputError(f"{failure}: {' '.join(str(error).split())[:400]}") from None
    finally:
        notes.setLevel(before)
        set_hook(hook)
