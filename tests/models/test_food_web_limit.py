import numpy as np
import pytest
from shared_files import assert_matches, model_of, reference_cases

import jaxeco as je
from jaxeco.dynamics.singular.slow_flow import SlowFlow
from jaxeco.results import Status


@reference_cases("landmarks", "conditions")
def test_reference_landmarks_and_conditions(case):
    found = je.food_web_manifolds(model_of(case))
    for name, value in case["expected"].items():
        if isinstance(value, bool):
            assert found[name] == value
        else:
            assert_matches(case, found[name], value)


@reference_cases("return_map", models=["food_web"])
def test_reference_return_maps(case):
    mapped, expected = (
        je.food_web_return_map(model_of(case), w=case["inputs"]["w"]),
        case["expected"],
    )
    assert_matches(case, mapped["image"], expected["image"])
    assert_matches(case, mapped["w_zpd"], expected["w_zpd"])
    assert_matches(case, [mapped["w0"], mapped["w2"]], expected["domain"])
    assert mapped["branch"].tolist() == expected["branch"]
    assert mapped["laps"].tolist() == expected["laps"]


def test_the_delayed_recovery_is_that_of_the_general_analysis():
    model = je.models.food_web()
    web = je.food_web_manifolds(model)
    crash = model.with_initial(x=1.0, z=0.0, w=web["w_yfd"])
    assert je.entry_exit(crash, fast="y")["exit_w"] == pytest.approx(web["w_ypd"], rel=1e-8)
    assert web["w_manifold"].max() == pytest.approx(web["w_yfd"], rel=1e-4)
    assert web.plot().get_ylabel() == "top predator w"
    assert web.plot(fast="x").get_xlabel() == "prey x"


def test_prey_and_consumer_rest_between_the_edges_of_their_surface():
    model = je.models.food_web()
    web = je.food_web_manifolds(model)
    alive = (web["w_threshold"] > 0) & (web["x"] < 1)
    states = {
        "x": web["x"],
        "y": 0.3 * web["y_manifold"],
        "z": 0.7 * web["z_manifold"],
        "w": 0.3 * web["w_manifold"] + 0.7 * web["w_threshold"],
    }
    found = je.rates(model, over=je.paired(**{name: v[alive] for name, v in states.items()}))
    np.testing.assert_allclose([found["rate_x"], found["rate_y"]], 0, atol=1e-13)

    # The fold of the surface meets z = 0 at the fold of the chain.
    fold = web.plot(surface=True).collections[1].get_paths()[0].vertices
    assert fold[fold[:, 1].argmin()] == pytest.approx([float(web["y_yfd"]), 0], abs=1e-3)
    with pytest.raises(je.InputError, match="surface"):
        web.plot(fast="x", surface=True)


def test_the_map_keeps_its_domain_and_marks_members_outside_the_theory():
    with pytest.warns(je.MemberWarning, match="1 not_applicable"):
        maps = je.food_web_return_map(je.models.food_web(), over=je.grid(delta2=[0.5, 0.54, 0.3]))
    assert maps.ok.tolist() == [True, True, False]
    images = maps["image"][:2]
    assert np.all((images >= maps["w0"][:2, None]) & (images <= maps["w2"][:2, None]))
    # A line for the diagonal, and one on each side of the jump.
    assert len(maps.plot(at={"delta2": 0.54}).lines) == 3
    assert np.isnan(je.food_web_return_map(je.models.food_web(), w=0.5)["image"]).all()


@pytest.mark.parametrize(
    "question", ["food_web_manifolds", "food_web_return_map", "fast_slow_trait_orbits"]
)
def test_another_model_is_refused(question):
    with pytest.raises(je.InputError, match="lotka_volterra"):
        getattr(je, question)(je.models.lotka_volterra())


def test_a_leg_that_fails_gives_its_status(monkeypatch):
    follow = SlowFlow.follow

    def failing(*arguments, **more):
        leg = follow(*arguments, **more)
        return leg._replace(status=np.full_like(leg.status, Status.MAX_STEPS))

    monkeypatch.setattr(SlowFlow, "follow", failing)
    for question in (je.food_web_manifolds, je.food_web_return_map):
        with pytest.warns(je.MemberWarning, match="max_steps"):
            assert question(je.models.food_web()).status == "max_steps"
