"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    package = module.split(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}, from the '{extra}' extra of zoib_jax. "
            f'Run pip install ".[{extra}]" in a checkout, or pip install {package}.'
        ) from error
