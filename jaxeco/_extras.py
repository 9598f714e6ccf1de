"""Importing a package that only an optional extra installs."""

import importlib
import importlib.util
import sys
from types import ModuleType

from ._errors import InputError


class MissingExtra(InputError, ImportError):
    """A feature needs a package that is not installed. The message gives the command."""


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say that `purpose`, such as "A store", needs the `extra`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f"{purpose} needs the package {error.name or module}, which is not installed. "
            f"Install it with: {_command(extra)}"
        ) from error


def _command(extra: str) -> str:
    """The command for this very environment, which a bare `pip` need not belong to.

    Both tools keep the jaxeco that is installed, wherever it came from, and add what it lacks.
    """
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    if importlib.util.find_spec("pip"):
        return f'{python} -m pip install "jaxeco[{extra}]"'
    return f'uv pip install "jaxeco[{extra}]" --python {python}'
