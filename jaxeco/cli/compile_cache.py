"""Keeping compiled code between runs of the command line."""

import contextlib
import importlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

_FOLDER = "jax_compilation_cache_dir"
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
# JAX's warning, which is its only sign of a damaged entry.
_UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)'"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def cache_folder() -> str | None:
    """Where compiled code is kept, if anywhere."""
    settings = jax.config.values
    return (settings["jax_enable_compilation_cache"] and settings[_FOLDER]) or None


def keep_compiled_code() -> None:
    """Point JAX at the user's cache folder, unless JAX's own settings have a say."""
    settings = jax.config.values
    if settings[_FOLDER] is None and settings["jax_enable_compilation_cache"]:
        folder = platformdirs.user_cache_path("jaxeco") / "compiled"
        try:
            # Private, since whoever can write here chooses the code that runs.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if os.access(folder, os.W_OK):
            jax.config.update(_FOLDER, str(folder))
    if _THRESHOLD.upper() not in os.environ:
        # JAX's default of a second would leave out the many small functions around a kernel.
        jax.config.update(_THRESHOLD, 0.05)


def replace_damaged_entries() -> None:
    """Have an entry that was cut short compiled and stored again. Call it in `catch_warnings`.

    JAX warns before it compiles, and never overwrites an entry, so that is when to delete it.
    """
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not (unreadable and _delete_damaged(unreadable[1])):
            show(message, *where, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = delete_or_show


def _delete_damaged(function: str) -> bool:
    """Delete the damaged entries of the functions with this name, and say if there were any."""
    deleted, folder = False, cache_folder()
    for entry in Path(folder).glob("*-cache") if folder else ():
        with contextlib.suppress(OSError):
            if entry.name.startswith(f"{function}-") and _is_damaged(entry.read_bytes()):
                entry.unlink()
                deleted = True
    return deleted


def _is_damaged(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it. Another Python's entries are kept."""
    is_zstandard = entry.startswith(_ZSTANDARD_MAGIC)
    for codec in ("compression.zstd", "zstandard") if is_zstandard else ("zlib",):
        try:
            return not importlib.import_module(codec).decompress(entry)
        except ImportError:
            continue
        except Exception:
            return True
    return False
