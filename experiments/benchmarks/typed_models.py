"""Ordinary models as an ecologist types them, each beside an expert's form in logarithms."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxeco as je


def _model(rates: Any, params: dict[str, float], **starts: float) -> je.Model:
    return je.Model(rates, {name: je.Population(x) for name, x in starts.items()}, params)


def chain(t: Any, s: Any, p: Any) -> dict:
    """The README's food chain."""
    grazed = p.a1 * s.x * s.y / (1 + p.b1 * s.x)
    hunted = p.a2 * s.y * s.z / (1 + p.b2 * s.y)
    return {
        "x": s.x * (1 - s.x) - grazed,
        "y": grazed - hunted - p.d1 * s.y,
        "z": hunted - p.d2 * s.z,
    }


def chain_logs(math: Any, t: Any, u: Any, p: Any) -> list:
    x, y, z = (math.exp(u[i]) for i in range(3))
    first, second = 5 / (1 + p[0] * x), 0.1 / (1 + 2 * y)
    return [1 - x - first * y, first * x - second * z - 0.4, second * y - 0.01]


def seasonal(t: Any, s: Any, p: Any) -> dict:
    """A predator, and a prey whose growth follows the season."""
    eaten = s.x * s.y / (1 + s.x)
    growth = 1 + p.swing * jnp.sin(2 * jnp.pi * t / p.year)
    return {"x": growth * s.x * (1 - s.x / p.K) - eaten, "y": p.e * eaten - p.d * s.y}


def seasonal_logs(math: Any, t: Any, u: Any, p: Any) -> list:
    x, y = math.exp(u[0]), math.exp(u[1])
    growth, attack = 1 + p[0] * math.sin(2 * np.pi / 12 * t), 1 / (1 + x)
    return [growth * (1 - x / 3) - attack * y, 0.5 * attack * x - 0.2]


def powers(t: Any, s: Any, p: Any) -> dict:
    """Theta-logistic prey, eaten with a Hill exponent."""
    eaten = s.x**p.hill * s.y / (1 + s.x**p.hill)
    return {"x": s.x * (1 - (s.x / p.K) ** p.theta) - eaten, "y": p.e * eaten - p.d * s.y}


def powers_logs(math: Any, t: Any, u: Any, p: Any) -> list:
    hill = math.exp(1.2 * u[0])
    response = hill / (1 + hill)
    crowding = math.exp(1.5 * u[0]) / p[0] ** 1.5
    return [1 - crowding - response * math.exp(u[1] - u[0]), 0.5 * response - 0.2]


def inflow(t: Any, s: Any, p: Any) -> dict:
    """Nitrogen, algae and rotifers in a chemostat."""
    uptake = p.growth * s.N * s.C / (4.3 + s.N)
    grazed = p.grazing * s.C * s.R / (15 + s.C)
    return {
        "N": p.D * (p.supply - s.N) - uptake,
        "C": uptake - grazed / p.e - p.D * s.C,
        "R": grazed - (p.D + p.m) * s.R,
    }


def inflow_logs(math: Any, t: Any, u: Any, p: Any) -> list:
    N, C, R = (math.exp(u[i]) for i in range(3))
    uptake, grazing = 3.3 / (4.3 + N), 2.25 / (15 + C)
    return [
        p[0] * (80 / N - 1) - uptake * C,
        uptake * N - 4 * grazing * R - p[0],
        grazing * C - p[0] - 0.4,
    ]


CHAIN = _model(
    chain, {"a1": 5.0, "b1": 3.0, "a2": 0.1, "b2": 2.0, "d1": 0.4, "d2": 0.01}, x=0.8, y=0.2, z=9.0
)
SEASONAL = _model(seasonal, {"swing": 0.2, "year": 12, "K": 3, "e": 0.5, "d": 0.2}, x=1.0, y=0.5)
POWERS = _model(powers, {"hill": 1.2, "theta": 1.5, "K": 4, "e": 0.5, "d": 0.2}, x=1.0, y=0.5)
INFLOW = _model(
    inflow,
    {"D": 0.6, "supply": 80, "growth": 3.3, "grazing": 2.25, "e": 0.25, "m": 0.4},
    N=60.0,
    C=5.0,
    R=1.0,
)
