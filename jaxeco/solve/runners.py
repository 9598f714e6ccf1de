"""Asking a question of one part of a sweep after another, here or on Dask's workers."""

import dataclasses
import functools
import itertools
import pickle
import threading
from collections.abc import Generator, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._extras import require
from .._memory import explaining_memory
from .._result import Result, current_versions
from ..model.model import Model, rebuild
from ..model.sweep import Sweep
from . import placement

_Answers = Generator[tuple[int, Result], None, None]
_unpacking = threading.Lock()


class Call(NamedTuple):
    """A public question, with every argument but `over`."""

    question: Any
    model: Model
    arguments: dict[str, Any]
    # The size of the whole sweep.
    members: int

    def answer(self, part: Sweep) -> Result:
        over = {"over": part} if part.axes else {}
        with placement.keeping_kernels(part.size, self.members), explaining_memory():
            result = self.question.__wrapped__(self.model, **self.arguments, **over)
        return jax.tree.map(np.asarray, dataclasses.replace(result, model=None))


class Local:
    """Each part in turn, on every local core or device."""

    def __init__(self, call: Call) -> None:
        self.call = call

    def slots(self) -> int:
        """How many parts are worked on at once."""
        return 1

    def lanes(self) -> int:
        """How many members of a part step at once."""
        return placement.lanes()

    def answers(self, parts: Iterable[tuple[int, Sweep]]) -> _Answers:
        for number, part in parts:
            yield number, self.call.answer(part)


class Cluster:
    """Parts as Dask tasks. Dask hands those of a lost worker to another."""

    def __init__(self, call: Call, client: Any) -> None:
        self.dask = require("distributed", extra="dask", purpose="`client`")
        if not isinstance(client, self.dask.Client):
            raise InputError(
                f"`client` must be a dask.distributed Client, but is {client!r}. Make one with "
                "Client(cluster) or Client(address)."
            )
        self.client = client
        # The equations travel on their own, so that other parameters find them compiled.
        model = call.model
        values = type(model), model._initial, model._params
        self.parcel = _Parcel(
            _pickled("The question", call.question),
            _pickled("The model", model._equations),
            _pickled("The model", values),
            {name: _pickled(f"`{name}`", value) for name, value in call.arguments.items()},
            call.members,
            current_versions()["jaxeco"],
        )

    def slots(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def lanes(self) -> int:
        return self.client.submit(_lanes_on_worker, pure=False).result()

    def answers(self, parts: Iterable[tuple[int, Sweep]]) -> _Answers:
        waiting = iter(parts)
        numbers: dict[Any, int] = {}
        finished = self.dask.as_completed(loop=self.client.loop)
        try:
            while True:
                # Two parts a thread keep workers busy, those that joined late too.
                room = max(0, 2 * self.slots() - len(numbers))
                for number, part in itertools.islice(waiting, room):
                    future = self.client.submit(_answer_on_worker, self.parcel, part, pure=False)
                    numbers[future] = number
                    finished.add(future)
                if not numbers:
                    return
                future = next(finished)
                result = future.result()
                number = numbers.pop(future)
                future.release()
                yield number, result
        finally:
            for future in numbers:
                future.release()


@dataclasses.dataclass(frozen=True, repr=False)
class _Parcel:
    question: bytes
    equations: bytes
    values: bytes
    arguments: dict[str, bytes]
    members: int
    version: str


def _pickled(what: str, value: Any) -> bytes:
    """Functions from a script or a notebook are sent whole, and those of a module by name."""
    cloudpickle = require("cloudpickle", extra="dask", purpose="`client`")
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"{what} cannot be sent to the workers: {error}.") from error


@functools.lru_cache(maxsize=128)
def _unpickled(pickled: bytes) -> Any:
    """Kernels are cached under the user's functions, so each must be rebuilt only once."""
    try:
        return pickle.loads(pickled)
    except ModuleNotFoundError as error:
        raise InputError(
            f"The workers cannot import {error.name!r}. Install it there, send it with "
            "`client.upload_file`, or define the model in the script that is run."
        ) from error


@placement.single_threaded()
def _lanes_on_worker() -> int:
    return placement.lanes()


@placement.single_threaded()
def _answer_on_worker(parcel: _Parcel, part: Sweep) -> Result:
    if parcel.version != (own := current_versions()["jaxeco"]):
        raise InputError(f"A worker has jaxeco {own}, but the client has {parcel.version}.")
    with _unpacking:
        kind, initial, params = pickle.loads(parcel.values)
        bare = SimpleNamespace(
            _equations=_unpickled(parcel.equations), _initial=initial, _params=params
        )
        arguments = {name: _unpickled(value) for name, value in parcel.arguments.items()}
        call = Call(
            _unpickled(parcel.question), rebuild(bare, kind=kind), arguments, parcel.members
        )
    return call.answer(part)
