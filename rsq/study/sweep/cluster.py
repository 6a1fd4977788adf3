"""Reach a Ray cluster, or start one that only this machine can reach."""

import contextlib
import logging
import socket
import sys
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from rsq.errors import InputError
from rsq.system.patching import replaced, with_variables

LOOPBACK = ("127.0.0.1", "localhost", "::1")
CONNECT_SECONDS = 10
ADDRESSES = "Give --ray one of local, auto, HOST:PORT or ray://HOST:PORT."


@contextlib.contextmanager
def connected(address: str, cores: int) -> Iterator[None]:
    """Within it, Ray is connected: as the caller left it, or to `address`, where `local` starts one with `cores`."""
    try:
        import ray
    except ImportError:
        raise InputError("--ray needs Ray. Install rsq with its `ray` extra, or use --jobs.") from None
    if ray.is_initialized():
        yield
        return
    with contextlib.ExitStack() as stack:
        options: dict[str, Any] = {}
        if address == "local":
            options = {"num_cpus": cores, **stack.enter_context(private_nodes())}
        elif address != "auto" and _reachable_host(address) in LOOPBACK:
            stack.enter_context(_on_loopback())
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # Ray prints there when a worker dies
        stack.callback(ray.shutdown)
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (OSError, ValueError, RuntimeError, ImportError) as error:
            raise InputError(f"--ray {address}: Ray could not connect: {error}") from None
        yield


@contextlib.contextmanager
def private_nodes() -> Iterator[dict[str, Any]]:
    """Gives the options with which a node that is started within it reaches nothing beyond this machine."""
    import ray

    # Even without a dashboard or usage statistics, Ray's API server asks three clouds' metadata services where it runs.
    # No option turns that off, and nothing here needs the server. Finding a TPU asks them too.
    with _on_loopback(), replaced(ray._private.services, "start_api_server", lambda *_, **__: (None, None)):
        yield {"include_dashboard": False, "resources": {"TPU": 0}}


@contextlib.contextmanager
def _on_loopback() -> Iterator[None]:
    """Otherwise Ray swaps 127.0.0.1 for the address that routes to 8.8.8.8, and listens on every interface.

    Despite its name, the variable applies on Linux too. This process has already read it, hence the constant.
    """
    from ray._private import ray_constants

    with (
        with_variables(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0"),
        replaced(ray_constants, "ENABLE_RAY_CLUSTER", False),
    ):
        yield


def _reachable_host(address: str) -> str:
    """Ray itself would try a dead address for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not (parts.hostname and parts.port) or parts.scheme not in ("", "ray"):
            raise ValueError
        socket.create_connection((parts.hostname, parts.port), CONNECT_SECONDS).close()
    except ValueError:
        raise InputError(f"--ray {address}: is not an address. {ADDRESSES}") from None
    except OSError as error:
        raise InputError(f"--ray {address}: nothing answers there ({error}). Is the cluster up? {ADDRESSES}") from None
    return parts.hostname
