"""Options of XLA's CPU compiler, and whether this release of it can bear them."""

import functools
import os
import signal
import subprocess
import sys
import threading
from typing import Any

import jax
import jaxlib

from zoib_jax._base.programs.disk import kept

_WIDTH = "xla_cpu_prefer_vector_width"
_WRONG_WHEN_WIDE = {"atan", "atan2"}  # JAX 0.10 gives wrong values for these in 512-bit vectors

FAST_CODE: dict[str, Any] = {
    _WIDTH: 512,
    # It makes a kernel of each small loop, which cannot share code or lie within another kernel.
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}
"""For hot loops."""

FAST_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 0}
"""For code that runs for a shorter time than it compiles."""
if jax.__version_info__ < (0, 11):  # older releases have XLA's old emitters, which compile faster
    FAST_COMPILE["xla_cpu_use_fusion_emitters"] = False

PLAIN_SWITCH = "ZOIB_JAX_PLAIN_XLA"
TESTED_RELEASES = {"0.10.2", "0.12.2"}  # of jaxlib

_TRIAL = ("-m", "zoib_jax._analysis.tuning_trial")
_TRIAL_SECONDS = 300
# Python's own errors, and signals from outside, say nothing about the options.
_INCONCLUSIVE = {1, 2, -signal.SIGINT, -signal.SIGTERM, -9}
_trial_lock = threading.Lock()


def suited_to(options: dict[str, Any], operations: set[str]) -> dict[str, Any]:
    """The options, less any that would spoil one of these operations."""
    if operations & _WRONG_WHEN_WIDE:
        return {name: value for name, value in options.items() if name != _WIDTH}
    return options


def are_usable() -> bool:
    """XLA can abort on an option, which cannot be caught. So a child tries an untested release."""
    if os.environ.get(PLAIN_SWITCH, "0") not in ("", "0"):
        return False
    if jaxlib.__version__ in TESTED_RELEASES:
        return True
    with _trial_lock:
        return _verdict(jaxlib.__version__)


@functools.cache
def _verdict(release: str) -> bool:
    try:
        return kept(lambda: ("options", release), _survives_trial)
    except (OSError, subprocess.SubprocessError):  # the next process will try again
        return False


def _survives_trial() -> bool:
    if not sys.executable or getattr(sys, "frozen", False):
        raise OSError("There is no interpreter to start.")
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    trial = subprocess.run(
        [sys.executable, "-P", *_TRIAL],
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=_TRIAL_SECONDS,
        check=False,
    )
    if trial.returncode in _INCONCLUSIVE:
        trial.check_returncode()
    return trial.returncode == 0
