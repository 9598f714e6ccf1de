"""What each release left: its folder in ../shared/released, and the commit that names it."""

import functools
import io
import json
import subprocess
import tarfile
from pathlib import Path

import pytest
from shared_files import SHARED

RELEASES = sorted(path.parent for path in SHARED.glob("released/*/signatures.json"))
_TEXTS = ("README.md", "docs/**/*.md", "configs/*.toml", "jaxeco/**/*.py")


def recorded(release, name):
    return json.loads((release / name).read_text(encoding="utf-8"))


@functools.cache
def texts(release):
    """Its manual, configs and source by their paths, or nothing where git has no such commit."""
    command = ["git", "archive", release.name, *(f":(glob){pattern}" for pattern in _TEXTS)]
    try:
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return {}
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        files = [member for member in archive if member.isfile()]
        return {file.name: archive.extractfile(file).read().decode() for file in files}


def texts_under(release, start, suffix):
    if not texts(release):
        pytest.skip(f"git does not have the commit {release.name}")
    found = texts(release).items()
    return {path: text for path, text in found if path.startswith(start) and path.endswith(suffix)}


each_release = pytest.mark.parametrize("release", RELEASES, ids=[path.name for path in RELEASES])
