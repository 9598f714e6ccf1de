"""`food_web` with x at rest and z rare: a chain in which y is fast and w is slow (Bockelman).

Without z, x rests on `y = (1 - x)(beta1 + x)`. Then y rests at 0, or on a folded branch in w.
Parameters are columns with a row for each member, and what does not exist for a member is NaN.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import choose
from ..dynamics.singular.jumps import first_landing
from ..dynamics.singular.slow_flow import DELAY, ENDINGS, FOLD, Leg, SlowFlow
from ..dynamics.singular.split import EDGE, Split
from ..model import Model, Population, Real
from ..results import Status, is_ok
from ..solve import Ensemble, Settings

_BREAKOUT = len(ENDINGS)


def _growth(t: Any, s: Any, p: Any) -> dict[str, Any]:
    """`gain` is `(eps2 / eps1) ln z`. Once z has broken out, it takes `eaten` off the prey."""
    room = (1 + p.beta1) ** 2 / 4 - s.y
    x = (1 - p.beta1) / 2 + jnp.sqrt(jnp.maximum(room, 1e-30)) - p.eaten
    return {
        "y": x / (p.beta1 + x) - s.w / (p.beta3 + s.y) - p.delta1,
        "w": s.y / (p.beta3 + s.y) - p.delta3,
        "gain": x / (p.beta2 + x) - p.delta2,
    }


class Return(NamedTuple):
    """From one collapse of z to the next."""

    image: np.ndarray
    # The value of w at which z breaks out, and whether y is present then.
    w_zpd: np.ndarray
    upper: np.ndarray
    # How often y recovers before that.
    laps: np.ndarray


@dataclasses.dataclass(frozen=True)
class Web:
    beta1: np.ndarray
    beta2: np.ndarray
    beta3: np.ndarray
    delta1: np.ndarray
    delta2: np.ndarray
    delta3: np.ndarray

    def y_on(self, x: np.ndarray) -> np.ndarray:
        return (1 - x) * (self.beta1 + x)

    def w_on(self, x: np.ndarray) -> np.ndarray:
        return self.y_growth(x) * (self.beta3 + self.y_on(x))

    def y_growth(self, x: np.ndarray | float) -> np.ndarray:
        return x / (self.beta1 + x) - self.delta1

    @functools.cached_property
    def status(self) -> np.ndarray:
        """For each member, the first failure of a leg that has been followed so far."""
        return np.zeros(len(self.beta1), int)

    @functools.cached_property
    def landmarks(self) -> dict[str, np.ndarray]:
        """Named as in the paper: the coordinate, then the species and the kind of point.

        "nl" is a nullcline, "fd" a fold, "tr" a transcritical point and "pd" a delayed recovery.
        """
        pairs = (self.beta1, self.delta1), (self.beta2, self.delta2), (self.beta3, self.delta3)
        x_ynl, x_znl, y_wnl = (np.where(d < 1, beta * d / (1 - d), np.nan) for beta, d in pairs)
        x_xfd, w2 = (1 - self.beta1) / 2, self.beta3 * self.y_growth(x_znl)
        foot = 0.001 + 0.999 * np.maximum(x_ynl, x_xfd)
        # The fold does not depend on w's death rate, and with this one w is sure to reach it.
        climb = self._follow(_point(self.y_on(foot), self.w_on(foot)), delta3=-1.0)
        y_yfd, w_yfd = np.exp(_ended(climb, FOLD)[..., :2]).transpose(2, 0, 1)
        return {
            "x_xfd": x_xfd,
            "y_xfd": self.y_on(x_xfd),
            "y_xtr": self.beta1,
            "x_ynl": x_ynl,
            "x_znl": x_znl,
            "y_wnl": y_wnl,
            "z_znl": (1 - x_znl) * (self.beta2 + x_znl),
            "y_ztr": self.y_on(x_znl),
            "w_ztr": self.w_on(x_znl),
            "x_yfd": x_xfd + np.sqrt(self.y_on(x_xfd) - y_yfd),
            "y_yfd": y_yfd,
            "w_yfd": w_yfd,
            "w_ytr": self.w_on(np.ones_like(x_xfd)),
            "w_ypd": self._recovery(w_yfd, delta3=1.0),
            "w2": w2,
            "w0": np.where(w_yfd <= w2, w_yfd, self._recovery(w_yfd, delta3=1.0, eaten=1 - x_znl)),
        }

    @functools.cached_property
    def margins(self) -> dict[str, np.ndarray]:
        """The paper's conditions 3 to 5 hold where these are positive."""
        at, top = self.landmarks, 1 + self.beta1
        fold = (1 - np.minimum(self.beta1, self.beta2)) / 2
        return {
            "margin3": np.minimum(at["x_ynl"], at["x_znl"]) - fold,
            "margin4": at["x_znl"] - at["x_ynl"],
            "margin5a": top**3 * (1 / top - self.delta1) / self.beta1 - self.beta3,
            "margin5b": at["y_yfd"] - at["y_wnl"],
        }

    @functools.cached_property
    def lap(self) -> np.ndarray:
        """What z gains in a lap of the chain's singular cycle: the paper's J0."""
        at = self.landmarks
        cycles = (self.margins["margin5b"] > 0) & (at["x_ynl"] > at["x_xfd"])
        return _ended(self._lap(np.where(cycles, at["w_ypd"], np.nan), 0.0, False), DELAY)[..., 2]

    def return_of(self, w: np.ndarray) -> Return:
        """Follow the orbit on which z has just collapsed at `w`. It is NaN if z never returns."""
        at, first = self.landmarks, self._lap(w, 0.0, True)
        debt = _ended(first, DELAY)[..., 2]
        # All later laps are alike, so those in which z cannot break out are skipped.
        later = np.where(self.lap > 0, np.ceil(-debt / self.lap), np.nan)
        last = self._lap(at["w_ypd"] + 0 * later, debt + (later - 1) * self.lap, True)
        at_once = first.ending == _BREAKOUT
        leg = choose(at_once, first, last)
        w_zpd = np.exp(_ended(leg, _BREAKOUT)[..., 1])
        # On the lower branch y has been falling since the fold, and must make that up too.
        image = self._recovery(w_zpd, depth=leg.depth, eaten=1 - at["x_znl"])
        return Return(image, w_zpd, leg.end[..., 0] > -EDGE, np.where(at_once, 0, later))

    def _lap(self, w: np.ndarray, gain: Any, until_breakout: bool) -> Leg:
        """The last leg of a lap in which y recovers at `w`, climbs to its fold and crashes."""
        above = _point(self.landmarks["y_xfd"], w, gain)
        landing = first_landing(self._flow(w.shape), above.reshape(-1, 3)).point
        climb = self._follow(landing.reshape(above.shape), until_breakout)
        crashed = np.where([True, False, False], -EDGE, _ended(climb, FOLD))
        return choose(climb.ending == FOLD, self._follow(crashed, until_breakout), climb)

    def _recovery(self, w: np.ndarray, **changes: Any) -> np.ndarray:
        """The w at which y, lost at this one, comes back."""
        return np.exp(_ended(self._follow(_point(0 * w, w), **changes), DELAY)[..., 1])

    def _follow(
        self, start: np.ndarray, until_breakout: bool = False, depth: Any = 0.0, **changes: Any
    ) -> Leg:
        shape, settings = start.shape[:-1], Settings.of({}, rtol=1e-13)
        flow = self._flow(shape, **changes)
        breakout = flow.rising(np.tile([0.0, 0.0, until_breakout], (start.size // 3, 1)))
        leg = flow.follow(settings, start.reshape(-1, 3), depth=np.ravel(depth), events=[breakout])
        given = np.isfinite(start.sum(axis=-1) + depth + sum(changes.values()))
        self._record(np.where(given, leg.status.reshape(shape), Status.OK))
        return Leg(*(x.reshape(*shape, *x.shape[1:]) for x in leg))

    def _record(self, status: np.ndarray) -> None:
        self.status[:] = np.where(is_ok(self.status), status.max(axis=1), self.status)

    def _flow(self, shape: tuple[int, ...], **changes: Any) -> SlowFlow:
        params = dataclasses.asdict(self) | {"eaten": 0.0} | changes
        chain = _chain()
        members = Ensemble.of(chain, None).repeat(int(np.prod(shape)))
        columns = {name: np.broadcast_to(x, shape).ravel() for name, x in params.items()}
        return SlowFlow.of(Split.of(chain, "y", None), members.with_params(columns), points=1)


@functools.cache
def _chain() -> Model:
    states = {"y": Population(0.1), "w": Population(0.1), "gain": Real(0.0)}
    names = [*(field.name for field in dataclasses.fields(Web)), "eaten"]
    return Model(_growth, states, dict.fromkeys(names, 1.0), per_capita=["y", "w"])


def _point(y: Any, w: Any, gain: Any = 0.0) -> np.ndarray:
    return np.stack(np.broadcast_arrays(np.maximum(np.log(y), -EDGE), np.log(w), gain), axis=-1)


def _ended(leg: Leg, how: int) -> np.ndarray:
    return choose(leg.ending == how, leg.end, np.nan)
