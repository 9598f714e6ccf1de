"""Models from outside the papers, written as a user would write them."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je


def measles(t, s, p):
    infections = p.beta * (1 + p.amplitude * jnp.cos(2 * jnp.pi * t)) * s.S * s.I
    return {
        "S": p.mu * (1 - s.S) - infections,
        "I": infections - (p.gamma + p.mu) * s.I,
        "R": p.gamma * s.I - p.mu * s.R,
    }


SEASONAL_SIR = je.Model(
    measles,
    states={"S": je.Population(0.06), "I": je.Population(1e-4), "R": je.Population(0.0)},
    params={"beta": 1800.0, "amplitude": 0.1, "gamma": 100.0, "mu": 0.02},
    period=1.0,
)

# With these rates the epidemic's own period is two years, so forcing makes it biennial.
RESONANT_SIR = SEASONAL_SIR.with_params(beta=476.0, gamma=28.0)


def rings(t, s, p):
    """Circles whose squared radius R solves mu + b R - R^2 = 0. They feed w where R > c."""
    squared = s.x**2 + s.y**2
    growth = p.mu + p.b * squared - squared**2
    return {"x": growth * s.x - s.y, "y": growth * s.y + s.x, "w": s.w * (squared - p.c - s.w)}


RINGS = je.Model(
    rings,
    {"x": je.Real(1.0), "y": je.Real(0.0), "w": je.Population(0.1)},
    {"mu": 0.3, "b": 1.0, "c": 1.2},
)


def competition(t, s, p):
    return {"n": p.r * s.n * (1 - s.n - p.strength * p.A @ s.n)}


def _community():
    """Twenty competitors. The first three beat each other in a ring, so they can cycle."""
    draw = np.random.default_rng(0).uniform
    matrix = draw(0, 0.02, (20, 20)) * (1 - np.eye(20))
    matrix[[0, 1, 2], [1, 2, 0]] = 2.5
    matrix[[1, 2, 0], [0, 1, 2]] = -0.2
    return je.Model(
        competition,
        states={"n": je.Population(draw(0.1, 0.5, 20))},
        params={"r": draw(0.8, 1.2, 20), "A": matrix, "strength": 1.0},
    )


COMMUNITY = _community()


def fast_prey(t, s, p):
    eaten = s.x * s.y / (p.h + s.x)
    return {"x": (s.x * (1 - s.x) - eaten) / p.eps, "y": eaten - p.d * s.y}


FAST_PREY = je.Model(
    fast_prey, {"x": je.Population(0.5), "y": je.Population(0.2)}, {"eps": 0.01, "h": 0.2, "d": 0.4}
)


def food_chain(t, s, p):
    grazed, hunted = s.x * s.y / (0.25 + s.x), s.y * s.z / (0.1 + s.y)
    return {
        "x": s.x * (1 - s.x) - grazed,
        "y": p.eps * (grazed - 0.2 * s.y - hunted),
        "z": p.eps * 0.3 * (hunted - p.d2 * s.z),
    }


FOOD_CHAIN = je.Model(
    food_chain,
    states={"x": je.Population(0.8), "y": je.Population(0.2), "z": je.Population(0.05)},
    params={"eps": 0.01, "d2": 0.67},
)
