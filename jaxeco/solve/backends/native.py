"""The fused back end on a CPU: kernels that work through a queue of members, on every core."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..._progress import progress
from ..fused import Buffers, Kernel, Launch
from ..methods.choice import Solvers
from ..step.inputs import Inputs
from ..step.task import Rowed, Task
from . import placement
from .devices import Place
from .kernel_set import KernelSet, Stage
from .rounds import solve_in_rounds
from .shares import Report

_TILE_MEMBERS, _TILE_BYTES = 2**16, 2**26
# Writing fewer bytes than this takes less time than waking a thread.
_BYTES_A_THREAD = 2**19
# Likewise for so many of the short members of a `KeptTile`.
_MEMBERS_A_THREAD = 16


def run(task: Task, solvers: Solvers, inputs: Inputs, place: Place) -> Rowed:
    """Solve every member, and return the outcomes as NumPy arrays."""
    inputs = jax.tree.map(np.asarray, inputs)
    kernels = KernelSet.of(Kernel, task, solvers, inputs)
    with progress("solving", inputs.members) as report:
        leaves = solve(kernels, jax.tree.leaves(inputs), placement.threads(), report)
    return kernels.as_rowed(leaves)


def solve(
    kernels: KernelSet, inputs: list[np.ndarray], threads: int, report: Report
) -> list[np.ndarray]:
    """The leaves of the outcome from those of the inputs, a tile of members at a time."""
    # A step that cannot be compiled should show that before anything else is.
    least = 4 * threads * kernels.steps(0).width
    room = max(least, min(_TILE_MEMBERS, _TILE_BYTES // kernels.entry(0).allocator.row_bytes))
    count, buffers = len(inputs[0]), Buffers.of(inputs, kernels.shared)
    size = math.ceil(count / math.ceil(count / room))

    def tile(start: int) -> list[np.ndarray]:
        members = min(size, count - start)
        return Tile(kernels, buffers.from_row(start), members, threads).solve(report)

    if size == count:
        return tile(0)
    whole = [np.empty((count, *x.shape), x.dtype) for x in kernels.finish(0).outputs]
    for start in range(0, count, size):
        for column, part in zip(whole, tile(start), strict=True):
            column[start : start + size] = part
    return whole


class Tile:
    """Some members and their memory. It can be solved again, once its inputs were overwritten."""

    round_operations, least_steps = 10**8, 1

    def __init__(self, kernels: KernelSet, inputs: Buffers, count: int, threads: int) -> None:
        self.kernels, self.inputs, self.count, self.threads = kernels, inputs, count, threads
        self._launches: dict[Stage, tuple[Launch, Buffers]] = {}
        self._views: dict[Stage, list[np.ndarray]] = {}

    def solve(self, report: Report) -> list[np.ndarray]:
        finish, outputs = solve_in_rounds(self, report)
        return self._arrays(finish, outputs, range(len(finish.outputs)))

    def each(self, stage: Stage, lanes: Buffers) -> Buffers:
        if stage not in self._launches:
            outputs = stage.allocator.outputs(self.count, lanes)
            buffers = self.inputs.joined(lanes).joined(outputs)
            self._launches[stage] = Launch(stage.kernel, buffers, self.count), outputs
        launch, outputs = self._launches[stage]
        launch.begin()
        wanted = 1 + self.count * stage.allocator.row_bytes // _BYTES_A_THREAD
        _share(launch, min(self.threads, wanted))
        return outputs

    def step(self, stage: Stage, lanes: Buffers, queue: np.ndarray, quota: int) -> None:
        if stage not in self._launches:
            buffers = self.inputs.joined(lanes)
            self._launches[stage] = Launch(stage.kernel, buffers, self.count), lanes
        launch = self._launches[stage][0]
        launch.begin(queue, quota)
        _share(launch, min(self.threads, math.ceil(len(queue) / stage.width)))

    def status(self, entry: Stage, lanes: Buffers) -> np.ndarray:
        return self._arrays(entry, lanes, [self.kernels.status_place])[0]

    def _arrays(self, stage: Stage, outputs: Buffers, places: Iterable[int]) -> list[np.ndarray]:
        if stage not in self._views:
            like = {place: stage.outputs[place] for place in places}
            self._views[stage] = outputs.arrays(like, self.count)
        return self._views[stage]


class KeptTile:
    """A few members with their own copy of the `inputs`, to be overwritten and solved again."""

    def __init__(self, task: Task, solvers: Solvers, inputs: Inputs) -> None:
        self.inputs: Inputs = jax.tree.map(lambda x: np.array(x, order="C"), inputs)
        self._kernels = kernels = KernelSet.of(Kernel, task, solvers, self.inputs)
        kernels.steps(0)
        buffers = Buffers.of(jax.tree.leaves(self.inputs), kernels.shared)
        threads = min(placement.threads(), math.ceil(inputs.members / _MEMBERS_A_THREAD))
        self._tile = Tile(kernels, buffers, inputs.members, threads)

    def solve(self) -> Rowed:
        return self._kernels.as_rowed([x.copy() for x in self._tile.solve(lambda done: None)])


def _share(launch: Launch, threads: int) -> None:
    """Work through the queue on this thread, and on any others that wake in time."""
    if threads == 1:
        return launch.work()

    def help_out(turn: Any) -> None:
        if turn.acquire(blocking=False):
            launch.work()
            turn.release()

    turns = [threading.Lock() for _ in range(threads - 1)]
    # No thread can start while Python exits.
    with contextlib.suppress(RuntimeError):
        for turn in turns:
            _helpers(os.getpid()).submit(help_out, turn)
    launch.work()
    for turn in turns:
        turn.acquire()


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A forked process needs threads of its own."""
    return ThreadPoolExecutor(placement.cores(), thread_name_prefix="jaxeco")
