import re
import sys
import tomllib
from pathlib import Path

import pytest

from jaxeco._extras import require

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(
    ("has_pip", "command"),
    [
        (True, '"/my env/python" -m pip install "jaxeco[zarr]"'),
        (False, 'uv pip install "jaxeco[zarr]" --python "/my env/python"'),
    ],
)
def test_the_command_is_for_the_running_environment(has_pip, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    monkeypatch.setattr(sys, "executable", "/my env/python")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: has_pip or None)
    with pytest.raises(ImportError, match=re.escape(command)):
        require("zarr", extra="zarr", purpose="A store")


def test_every_extra_that_a_message_names_exists():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("jaxeco/**/*.py"))
    named = set(re.findall(r'\bextra="(\w+)"', source))
    assert named and named <= project["optional-dependencies"].keys()
