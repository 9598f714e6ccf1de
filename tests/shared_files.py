"""Access to the reference values and data that live beside the checkout, when they do."""

import json
from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is missing")


def cases_of(*kinds, models=None, **inputs):
    """The reference cases of these kinds, models and inputs, by a name for each."""
    cases = {
        f"{path.stem}:{case['id']}": case
        for path in sorted(SHARED.glob("reference/*.json"))
        for case in json.loads(path.read_text())["cases"]
        if case["kind"] in kinds and (models is None or case["model"] in models)
        if inputs.items() <= case["inputs"].items()
    }
    assert cases or not SHARED.is_dir(), f"no reference case of kind {kinds} for {models}"
    return cases


def reference_cases(*kinds, **selection):
    """Parametrize a test's `case` over what `cases_of` selects."""
    cases = [pytest.param(case, id=name) for name, case in cases_of(*kinds, **selection).items()]
    return pytest.mark.parametrize("case", cases or [pytest.param(None, marks=needs_shared)])


def model_of(case, **options):
    import jaxeco as je

    build = getattr(je.models, case["model"])
    return build(**options).with_params(**case["params"]).with_initial(**case["initial"])


def assert_matches(case, got, expected):
    """Compare at the case's own tolerance."""
    np.testing.assert_allclose(got, expected, rtol=case["rtol"], atol=case["atol"], equal_nan=False)
