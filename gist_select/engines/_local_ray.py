"""Start or join Ray without letting it talk to anything else."""

import functools
import inspect
import logging
import os
import re
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from gist_select._errors import InputError, missing_extra
from gist_select._internals import require_internals
from gist_select._progress import Deadline

LOOPBACK = "127.0.0.1"
JOINING = 15  # Seconds for each step of joining a cluster.


def import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise missing_extra("Ray", "ray") from None
    return ray


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


@contextmanager
def _variable(name: str, value: str) -> Iterator[None]:
    """Set an environment variable for a while. The others are not restored, as those that Ray sets must stay."""
    before = os.environ.get(name)
    _set_variable(name, value)
    try:
        yield
    finally:
        _set_variable(name, before)


@contextmanager
def _replaced(path: str, value: Any) -> Iterator[None]:
    """Replace a name within `ray._private`."""
    require_internals("ray", import_ray(), f"_private.{path}")
    with mock.patch(f"ray._private.{path}", value):
        yield


@contextmanager
def quiet_nodes() -> Iterator[None]:
    """Keep nodes that start in this block from contacting any host outside their cluster.

    Ray's API server asks the cloud metadata addresses which provider this is, even with the dashboard and the usage
    statistics off. No option stops that, so the server is not started. Nor is the part of each node's agent that
    serves it, whose imports can take longer on a busy machine than the node waits for them.
    """
    with (
        _variable("RAY_USAGE_STATS_ENABLED", "0"),
        _replaced("node.Node.start_api_server", lambda *_, **__: None),
        mock.patch("ray._private.utils.get_dashboard_dependency_error", ImportError, create=True),
    ):
        yield


@contextmanager
def private_nodes() -> Iterator[None]:
    """Keep new nodes quiet and on loopback. Outside its single-machine mode Ray takes the public interface."""
    with (
        quiet_nodes(),
        _variable("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0"),
        _replaced("ray_constants.ENABLE_RAY_CLUSTER", False),
    ):
        yield


def connect(address: str | None, settings: Mapping[str, Any] | None = None) -> bool:
    """Use the running instance, else join `address`, else start one. Returns whether this call connected.

    `settings` are the user's own arguments for `ray.init`.
    """
    ray = import_ray()
    if ray.is_initialized():
        return False
    options = {"logging_level": logging.ERROR, "log_to_driver": False, **(settings or {})}
    if address in (None, "local"):
        with private_nodes():
            ray.init(**options | {"address": "local", "include_dashboard": False, "_node_ip_address": LOOPBACK})
        return True
    address = str(address)
    _require_listener(address)
    try:
        with private_nodes() if address.startswith((LOOPBACK, "localhost")) else ExitStack(), _short_waits():
            ray.init(**options | {"address": address})
    except InputError:
        raise
    except (ConnectionError, RuntimeError, ValueError) as error:
        ray.shutdown()
        raise InputError(
            f"cannot join a Ray cluster at address {address!r}: {str(error).strip().rstrip('.')}. This machine must be"
            " one of its nodes (ray start --address=HEAD:6379), with the same versions of Python and Ray"
        ) from None
    return True


def _require_listener(address: str) -> None:
    """Raise soon if nothing listens at the address. Ray itself would try for minutes."""
    found = re.fullmatch(r"(?:ray://)?\[?([^/]+?)\]?:(\d{1,5})", address)
    deadline = Deadline(JOINING)  # A head that was started a moment ago may not listen yet.
    while found:
        try:
            return socket.create_connection((found[1], int(found[2])), timeout=JOINING).close()
        except (OSError, OverflowError) as error:
            if deadline.passed:
                raise InputError(f"no Ray cluster answers at address {address!r}: {error}") from None
            time.sleep(0.5)


@contextmanager
def _short_waits() -> Iterator[None]:
    """Shorten how long Ray greets a server that is not Ray, or looks for this node. It has no options for that."""
    ray, path = import_ray(), "services.get_node_to_connect_for_driver"
    require_internals("ray", ray, f"_private.{path}")
    find_node = ray._private.services.get_node_to_connect_for_driver
    if "timeout_seconds" in inspect.signature(find_node).parameters:
        find_node = functools.partial(find_node, timeout_seconds=JOINING)
    with _replaced(path, find_node), _replaced("ray_constants.NUM_REDIS_GET_RETRIES", 1):
        yield
