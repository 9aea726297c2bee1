"""Start or join Ray without letting it talk to anything else."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from gist_select._errors import InputError, missing_extra

LOOPBACK = "127.0.0.1"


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
def private_nodes() -> Iterator[None]:
    """Nodes started in this block listen on loopback and contact no other host.

    Outside its single-machine mode Ray swaps 127.0.0.1 for the public interface. And its API server
    asks the cloud metadata addresses which provider this is, even with the dashboard and the usage
    statistics off. No option stops that, so the server is not started.
    """
    import_ray()
    quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    with ExitStack() as stack:
        for name, value in quiet.items():  # One by one: Ray sets variables of its own, which must stay.
            stack.callback(_set_variable, name, os.environ.get(name))
            _set_variable(name, value)
        stack.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        stack.enter_context(mock.patch("ray._private.node.Node.start_api_server", lambda *_, **__: None))
        yield


def connect(address: str | None, cpus: int | None = None) -> bool:
    """Use the running instance, else join `address`, else start one. Returns whether this call connected."""
    ray = import_ray()
    if ray.is_initialized():
        return False
    quiet = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address is None:
        with private_nodes():
            ray.init("local", num_cpus=cpus, include_dashboard=False, _node_ip_address=LOOPBACK, **quiet)
        return True
    try:
        with private_nodes() if address.startswith((LOOPBACK, "localhost")) else ExitStack():
            ray.init(address, **quiet)
    except (ConnectionError, ValueError) as error:
        raise InputError(f"no Ray cluster answers at address {address!r}: {error}") from None
    return True
