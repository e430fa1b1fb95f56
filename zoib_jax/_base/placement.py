"""Where work runs: on the host's CPU if it is small, and else on any accelerator.

A piece of work is placed by making a device JAX's default for its duration, in this thread. A
default that the user has set is left as it is.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

# An accelerator spends about as long on launching one NUTS step as a CPU spends on these many
# design entries, over all chains.
LEAST_TO_SAMPLE = 4_000_000
LEAST_TO_SIMULATE = 1_000_000  # draws × rows × replicates

_WITHOUT_FLOAT64 = {"metal", "mps"}


def _chosen() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def platform() -> str:
    """The platform of JAX's default device."""
    return jax.default_backend().lower()


def devices(*, local: bool = False) -> list[Any]:
    """The default device if one is set, and else all."""
    chosen = _chosen()
    if chosen is None or isinstance(chosen, str):  # a string names a platform
        return jax.local_devices(backend=chosen) if local else jax.devices(chosen)
    return [chosen]


def on_cpu() -> bool:
    if _chosen() is None:
        return platform() == "cpu"
    return bool(devices(local=True)[0].platform == "cpu")


def lacks_float64() -> bool:
    """Whether there is an accelerator that cannot be used."""
    return platform() in _WITHOUT_FLOAT64


@contextlib.contextmanager
def on_host(wanted: bool = True) -> Iterator[None]:
    """Run the body on the CPU, unless the user chose a device or hid the CPU from JAX."""
    host = None
    if wanted and _chosen() is None and platform() != "cpu":
        with contextlib.suppress(RuntimeError):
            host = jax.local_devices(backend="cpu")[0]
    with contextlib.nullcontext() if host is None else jax.default_device(host):
        yield


def with_float64() -> contextlib.AbstractContextManager[None]:
    return on_host(lacks_float64())


def by_size(work: float, least: float) -> contextlib.AbstractContextManager[None]:
    """The accelerator gets the body only if it holds at least so much work."""
    return on_host(work < least or lacks_float64())
