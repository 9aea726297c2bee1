"""The method that a config names: a built-in one, or a selector of the user's own."""

import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from gist_select._errors import InputError
from gist_select.api._methods import METHODS, readers_of
from gist_select.api._own import own_method
from gist_select.api._task import listed
from gist_select.jobs._job import Config
from gist_select.jobs._settings import Condition
from gist_select.selectors._method import Input, Method

_OUR_KEYS = ("name", "_target_", "diversity", "eps", "partition")  # The others are arguments of the user's selector.


def method_of(config: Config) -> Method:
    """The method of the group `selector`. This imports a selector of the user's own."""
    settings = config["selector"]
    if not isinstance(settings, dict):
        raise InputError(f"selector must be one of {', '.join(METHODS)}")
    name, target = settings.get("name"), settings.get("_target_")
    if target is None:
        return named_method(name, "selector.name", arguments_of(config))
    if name in METHODS and name != "auto":
        raise InputError(f"selector.name={name} is a built-in method, but selector._target_ names {target}: give one")
    selector = _imported(target, "selector._target_", arguments_of(config))
    return own_method(selector, _short(target) if name in (None, "auto") else str(name))


def named_method(name: Any, key: str, arguments: Mapping[str, Any]) -> Method:
    """A built-in method, or the selector at a dotted path."""
    if isinstance(name, str) and "." in name:
        return own_method(_imported(name, key, arguments), name)
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"{key} must be one of {', '.join(METHODS)}, or a path such as my_file.pick, not {name!r}")
    return METHODS[name]


def compared_methods(config: Config) -> list[Method]:
    """The methods that `job.methods` lists, each once."""
    names = config["job"].get("methods")
    return [
        named_method(name, "job.methods", {}) for name in dict.fromkeys(listed(names, "job.methods") if names else [])
    ]


def arguments_of(config: Config) -> dict[str, Any]:
    return {key: value for key, value in config["selector"].items() if key not in _OUR_KEYS}


def built_in(config: Config) -> Method | None:
    """The method's record, without any import. None for a selector of the user's own, and for a wrong name."""
    settings = config["selector"]
    if not isinstance(settings, Mapping) or settings.get("_target_") is not None:
        return None
    return METHODS.get(str(settings.get("name")))


def only_if_read(keys: str, what: Input) -> Condition:
    """The condition that the method reads this input."""

    def holds(config: Config) -> bool:
        method = built_in(config)
        return method is not None and what in method.reads

    return Condition(keys, f"with selector.name={' or '.join(readers_of(what))}", holds)


def _short(target: str) -> str:
    name = target.rpartition(".")[2]
    return target if name in (*METHODS, "all") else name


def _imported(target: Any, key: str, arguments: Mapping[str, Any]) -> Callable[..., Any]:
    """A function with these arguments bound, or a class's instance. The working folder is searched last."""
    if not isinstance(target, str) or "." not in target.strip(".") or target.endswith(".py") or {*"/:"} & {*target}:
        raise InputError(f"{key} must be a dotted path, such as my_file.pick for pick in my_file.py, not {target!r}")
    if os.getcwd() not in sys.path:  # It stays, since the selector may import its neighbours when it is called.
        sys.path.append(os.getcwd())
    try:
        bound: partial[Any] = instantiate({**arguments, "_target_": target, "_partial_": True}, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise InputError(f"{key}={target} cannot be loaded: {type(cause).__name__}: {cause}") from None
    is_class = isinstance(bound.func, type)
    try:
        signature(bound.func).bind(*([] if is_class else [None]), **bound.keywords)
    except TypeError as error:
        takes = "its settings under selector" if is_class else "the problem, and then its settings under selector"
        raise InputError(f"{key}={target} must take {takes}: {error}") from None
    selector = bound() if is_class else bound
    if not callable(selector):
        raise InputError(f"{key}={target} is a class whose instances cannot be called: give it __call__(self, problem)")
    return selector
