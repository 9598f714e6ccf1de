import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


def legend(ax):
    return ax.get_legend_handles_labels()[1]


def test_enrichment_in_closed_form(tmp_path):
    capacity, d = np.geomspace(0.3, 12, 7), np.array([0.1, 0.2, 0.3, 0.6])
    found = je.regimes(je.models.rosenzweig_macarthur(), over=je.grid(K=capacity, d=d))
    prey = np.where(d < 0.5, d / (0.5 - d), np.inf)
    cycling = capacity[:, None] > 1 + 2 * prey
    assert found.ok.all()
    assert (found["regime"] == np.where(cycling, "cycle", "equilibrium")).all()
    assert (found["laps"] == cycling).all()
    assert (np.isfinite(found["period"]) == cycling).all()
    assert (found["persists_y"] == (capacity[:, None] > prey)).all()
    at_rest = np.minimum(capacity[:, None], prey)
    np.testing.assert_allclose(found["mean_x"][~cycling], at_rest[~cycling], rtol=1e-7)

    found.save(tmp_path / "map.nc")
    loaded = je.load(tmp_path / "map.nc")
    assert legend(loaded.plot()) == ["equilibrium", "equilibrium, no y", "cycle"]
    assert legend(loaded.plot(at={"d": 0.6})) == ["equilibrium, no y"]


def test_the_hopf_border_is_that_of_continuation():
    model, capacity, h = je.models.rosenzweig_macarthur(), np.linspace(1.4, 6, 7), [0.7, 1.0, 2.0]
    found = je.regimes(model, over=je.grid(K=capacity, h=h))
    border = je.continuation(model, parameter="K", bounds=(1.4, 6), over=je.grid(h=h), cycles=False)
    hopf = border["value"][border["type"] == "hopf"]
    assert (found["regime"] == np.where(capacity[:, None] > hopf, "cycle", "equilibrium")).all()
    assert legend(border.plot(ax=found.plot())) == ["equilibrium", "cycle", "Hopf"]


def three_in_one(t, s, p):
    """Lorenz's system; Langford's, whose symmetry keeps its torus from locking; or a helix."""
    x, y, z = s.v
    lorenz = jnp.stack([10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z])
    lift = 0.6 + 0.75 * z - z**3 / 3 - (x**2 + y**2) * (1 + z / 4)
    torus = jnp.stack([(z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, lift])
    helix = jnp.stack([-y, x, 0.01 + x])
    return {"v": jnp.where(p.system == 0, lorenz, jnp.where(p.system == 1, torus, helix))}


MODEL = je.Model(three_in_one, {"v": je.Real([0.1, 1.0, 0.5])}, {"rho": 28.0, "system": 0.0})


def test_each_kind_of_attractor():
    found = je.regimes(MODEL, over=je.paired(rho=[10, 28, 350, 1], system=[0, 0, 0, 1]))
    assert found["regime"].tolist() == ["equilibrium", "chaotic", "cycle", "quasi-periodic"]
    assert found["exponent"][1] == pytest.approx(0.9056, abs=0.05)
    assert abs(found["exponent"][3]) < 0.01


def test_what_cannot_be_confirmed_is_undecided():
    with pytest.warns(je.MemberWarning):
        found = je.regimes(MODEL, over=je.paired(rho=[10, 1, np.nan], system=[0, 2, 0]), attempts=1)
    assert found["regime"].tolist() == ["equilibrium", "undecided", "undecided"]
    assert found.status.tolist() == ["ok", "not_converged", "not_finite"]
    assert np.isnan(found["mean_v"][1:]).all()


def test_sweeping_the_start_gives_basins():
    starts = [[x, x, 9.0] for x in (-6, -4, 4, 6)]
    found = je.regimes(MODEL.with_params(rho=10), over=je.grid(v=starts))
    np.testing.assert_allclose(found["mean_v"][:, 0], np.array([-1, -1, 1, 1]) * 24**0.5)
    assert legend(found.plot()) == ["equilibrium (1)", "equilibrium (2)"]


def test_bad_input():
    with pytest.raises(je.InputError, match="attempts"):
        je.regimes(MODEL, attempts=0)
    seasonal = je.Model(lambda t, s, p: {"n": jnp.sin(t) - s.n}, {"n": je.Real(1.0)})
    with pytest.raises(je.InputError, match="period"):
        je.regimes(seasonal)


@pytest.mark.in_turn
def test_a_small_cycle_is_not_taken_for_rest_when_a_round_starts_on_its_peak():
    def rates(t, s, p):
        return {"x": s.x * (1 - s.x - s.y / (p.h + s.x)), "y": s.y * (s.x / (p.h + s.x) - 0.4)}

    model = je.Model(rates, {"x": je.Population(0.288), "y": je.Population(0.51264)}, {"h": 0.4})
    # The Hopf point is at h = 3 / 7.
    found = je.regimes(model, over=je.grid(h=np.linspace(0.426, 0.4285, 26)))
    assert (found["regime"] == "cycle").all()
