"""A paper's scripts in quick mode, run in this process so that they share its kernels."""

import json
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "experiments"))

import reproduce  # noqa: E402


def quick_numbers(paper, out):
    """The numbers of each script, once it is checked that the gallery shows what they draw."""
    assert reproduce.main([paper, "--quick", "--out", str(out)]) == 0
    records = {path.stem: json.loads(path.read_text()) for path in (out / paper).glob("*.json")}
    drawn = {path.stem for path in (out / paper).glob("*.png")}
    left_out = {name for record in records.values() for name in record["left_out"]}
    page = (ROOT / "docs" / "gallery" / f"{paper}.md").read_text(encoding="utf-8")
    shown = set(re.findall(rf"\(images/{paper}/([^)]+)\.png\)", page))
    kept = {path.stem for path in (ROOT / "docs" / "gallery" / "images" / paper).iterdir()}
    assert shown == kept, "the page and its folder of pictures differ"
    assert shown <= drawn | left_out, f"no script draws {shown - drawn - left_out}"
    return {script: record["numbers"] for script, record in records.items()}
