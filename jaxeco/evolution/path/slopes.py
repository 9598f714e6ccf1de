"""How an evolutionary path moves with the parameters, until its first event or jump of selection.

A small change of the traits follows the canonical equation's linearisation along the path. That is
solved by collocation at Radau's points, which near a singular strategy can lie far apart.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, choose
from ...dynamics.attractors.attractor import IRREGULAR, Attractor
from ...dynamics.attractors.slopes import MovingAttractor
from ...numerics.batches import rows_of
from ...numerics.in_python import in_python
from ...numerics.shooting import block_diagonal
from ...numerics.slopes import warn_where
from ...questions import Slope
from ...results import Result
from ...solve import Ensemble
from ..fitness.auxiliary import Fitness
from ..fitness.averages import closed_fitness
from ..species import Species
from .canonical import History, Rules
from .community import Community

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.arange(len(_NODES))
_WEIGHTS = (
    _NODES[:, None] ** (_POWERS + 1) / (_POWERS + 1) @ np.linalg.inv(_NODES[:, None] ** _POWERS)
)
# The shares of the whole time at which the pieces end, besides the times that were asked for.
_ENDS = np.append(np.geomspace(1e-4, 1, 14), np.linspace(0, 1, 9))
# A piece is too long if it carries the path's own velocity with this error, of the greatest.
_COARSE = 0.02


def path_slopes(
    found: Result, community: Community, rules: Rules, times: np.ndarray
) -> dict[str, Slope]:
    ends = np.unique(np.append(times.max() * _ENDS, times))
    lengths, count = np.diff(ends), len(community.ensemble)
    nodes = np.append(0, ends[:-1, None] + lengths[:, None] * _NODES)
    traits, attractors, closed = in_python(
        lambda members: _path(dataclasses.replace(community, ensemble=members), rules, nodes),
        community.ensemble,
    )
    owner = np.repeat(np.arange(count), len(nodes))

    def ecology(members: Ensemble, shift: Array) -> tuple[Array, Array, Array]:
        placed = dataclasses.replace(community, ensemble=members).placed_at(owner, traits + shift)
        moving = MovingAttractor(placed, attractors, closed).with_members(
            placed, community.settings
        )
        own = _selection(community, moving)
        return jax.tree.map(lambda x: choose(closed, x, 0.0).reshape(count, len(nodes), -1), own)

    nowhere, still = np.zeros(traits.shape[1]), jax.lax.stop_gradient(community.ensemble)
    (rate, *others), (bend, *bends) = (
        ecology(community.ensemble, nowhere),
        jax.jacfwd(ecology, 1)(still, nowhere),
    )
    path = traits.reshape(rate.shape)
    held = jnp.where(rate > 0, path >= rules.high, path <= rules.low)
    rate = jnp.where(held, 0, rate)
    carry, force = _transfers(bend[:, 1:], held[:, 1:], lengths)
    change = _changes(
        carry, force, community.first_traits(), rate[:, 1:] - jax.lax.stop_gradient(rate[:, 1:])
    )

    velocity = jax.lax.stop_gradient(rate[:, :: len(_NODES)])
    miss = jnp.abs(jnp.einsum("mpij,mpj->mpi", carry, velocity[:, :-1]) - velocity[:, 1:])
    fine = jnp.all(miss <= _COARSE * jnp.abs(velocity).max(axis=1, keepdims=True), axis=2)
    fine = jnp.cumprod(jnp.pad(fine, ((0, 0), (1, 0)), constant_values=True), axis=1) > 0
    at = np.searchsorted(ends, times)
    regular = jnp.cumprod(closed.reshape(count, -1), axis=1)[:, len(_NODES) * at] > 0
    events = found["event_time"].reshape(count, -1)
    regular &= times < jnp.where(events > 0, events, np.inf).min(axis=1, initial=np.inf)[:, None]
    ok = found.ok.reshape(count, 1)
    warn_where(
        ok & ~regular,
        "The derivatives of an evolutionary path are NaN once a lineage has branched or died, "
        "selection or the attractor has jumped, or the populations have turned chaotic.",
    )
    warn_where(
        ok & regular & ~fine[:, at],
        "An evolutionary path turns too fast between its `times`, so its derivatives are NaN from "
        "there on. Ask for more times.",
    )
    gradient, density = (
        x[:, len(_NODES) * at] + jnp.einsum("mtij,mtj->mti", by[:, len(_NODES) * at], change[:, at])
        for x, by in zip(others, bends, strict=True)
    )
    arrays = community.by_name(
        change[:, at], gradient, density, found[community.names[0]].shape[-1]
    )
    return {name: Slope(x, regular & fine[:, at]) for name, x in arrays.items()}


def _path(community: Community, rules: Rules, times: np.ndarray) -> tuple[Array, Attractor, Array]:
    """The traits and the attractor in a row for each member and time, and which are closed."""
    history = History(community, rules, times)
    history.run()
    member, time = np.divmod(np.arange(len(history.t) * len(times)), len(times))
    traits, near = rows_of((history.outputs.traits, history.outputs.near), (member, time))
    ecology = community.follow(member, traits, near)
    closed = (
        (history.status[member] == 0) & (ecology.status == 0) & (ecology.found.kind != IRREGULAR)
    )
    closed &= times[time] < history.smooth_until[member]
    loop = ecology.found.loop._replace(period=np.where(closed, ecology.found.loop.period, 1))
    return traits, ecology.found._replace(loop=loop), closed


def _selection(community: Community, moving: MovingAttractor) -> tuple[Any, ...]:
    """The rate and the gradient of each trait, and the density of each slot."""
    loop, count = moving.found.loop, len(moving.closed)

    def fitness_of(species: Species) -> Fitness:
        return closed_fitness(species, moving.members, loop, moving.closed, community.settings)

    each = [fitness_of(one) for one in community.species]
    paced = [fitness_of(one) if one else x for one, x in zip(community.paced, each, strict=True)]
    density = jnp.hstack([fitness.density for fitness in each])
    gradient, drive = (
        jnp.hstack([x.gradient.reshape(count, -1) for x in own]) for own in (each, paced)
    )
    return community.speed * density[:, community.carriers] * drive, gradient, density


def _transfers(bend: Array, held: Array, lengths: np.ndarray) -> tuple[Array, Array]:
    """For each member and piece, how its end depends on its start, and on the forces at its nodes.

    A trait that is `held` at a bound has no change.
    """
    count, size, stages = len(bend), bend.shape[-1], len(_NODES)
    bend = bend.reshape(count, len(lengths), stages, size, size)
    free = ~held.reshape(count, len(lengths), stages * size, 1)
    weights = lengths[:, None, None] * np.kron(_WEIGHTS, np.eye(size))
    coupling = weights @ block_diagonal(bend)
    last = jnp.linalg.inv(np.eye(stages * size) - free * coupling)[:, :, -size:]
    return last @ (free * np.tile(np.eye(size), (stages, 1))), last @ (free * weights)


def _changes(carry: Array, force: Array, start: Array, rates: Array) -> Array:
    """At the start and at the end of each piece. They are 0, and have the path's derivatives."""
    pushes = jnp.einsum("mpij,mpj->pmi", force, rates.reshape(*force.shape[:2], force.shape[-1]))

    def advance(change: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
        new = jnp.einsum("mij,mj->mi", piece[0], change) + piece[1]
        return new, new

    first = jnp.asarray(start - jax.lax.stop_gradient(start))
    later = jax.lax.scan(advance, first, (carry.swapaxes(0, 1), pushes))[1]
    return jnp.concatenate([first[None], later]).swapaxes(0, 1)
