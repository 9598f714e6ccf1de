"""A user's function, fixed at the moment that it is handed over.

Python may later give the function other globals, helpers or arrays. So it is traced at once, and
only that trace is run. Two frozen functions are equal if they compute the same, which makes them
safe keys for compiled code.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Array, is_eager, is_traced
from ..._errors import InputError
from .. import names
from ..trees import Trees, as_vector
from . import analysis
from .derivative_rules import POWERS, apply_with_rules, with_forward_mode
from .factors import Factored, factored
from .graph import Graph, Node
from .kinks import Kink, apply_evenly, find_kinks
from .thresholds import Threshold, find_thresholds, other_jumps

# The shape and type of each array among the arguments.
Signature = tuple[tuple[tuple[int, ...], np.dtype], ...]
# For each argument, the kind and the names of its values, or None for a plain array.
Form = tuple[tuple[str, tuple[str, ...]] | None, ...]


class ChangedFunctionError(InputError):
    """A function had to be traced again, and no longer computes what it did."""


class _Trace(NamedTuple):
    graph: Graph
    structure: Any
    digest: str


class FrozenFunction:
    """Called like the function itself, with arrays and with values by name."""

    def __init__(
        self,
        function: Callable[..., Any],
        form: Form,
        signature: Signature,
        varying: tuple[str, ...] = (),
        trees: Trees = (),
    ) -> None:
        self.function, self.form, self.signature = function, form, signature
        # The parameters that change within a step, as the time and the states do.
        self.varying = varying
        # The parameters that come as vectors, and that the function gets as trees.
        self.trees = trees
        self.__name__ = getattr(function, "__name__", "")
        # None if the function fails with these shapes. It may still take others.
        self._trace: _Trace | None = None
        self._others: dict[Signature, FrozenFunction] = {}
        self._factored: dict[tuple[str, ...], tuple[Graph, Any]] = {}

    @classmethod
    def of(
        cls, function: Callable[..., Any], *like: Any, lenient: bool = False, trees: Trees = ()
    ) -> Any:
        """Freeze a function for arguments like these. If `lenient`, it fails only when called."""
        if isinstance(function, cls) and function._own(trees) != function.trees:
            if function._trace is not None and not function._is_unchanged():
                raise ChangedFunctionError(
                    f"{title_of(function)} has changed since the model was made, and is now needed "
                    "for a parameter of another form. Make the model again."
                )
            function = function.function
        if isinstance(function, cls):
            frozen = function
        else:
            form = tuple(names.form_of(argument) for argument in like)
            frozen = cls(function, form, _signature(_arrays(form, like)), trees=trees)
            with _ignoring_failure(lenient):
                frozen._trace = frozen._checked_trace()
        with _ignoring_failure(lenient):
            return frozen._for(_signature(_arrays(frozen.form, like)))
        return frozen

    def with_varying(self, params: Sequence[str]) -> "FrozenFunction":
        """The same trace, for a model in which these parameters change within a step."""
        varying = tuple(name for name in params if self._trace is None or self.reads(name))
        if varying == self.varying:
            return self
        other = FrozenFunction(self.function, self.form, self.signature, varying, self.trees)
        other._trace = self._trace
        return other

    def __call__(self, *arguments: Any) -> Any:
        return self.on_sides(None, *arguments)

    def on_sides(self, sides: Array | None, *arguments: Any) -> Any:
        """The value with each threshold taken to be on the side -1 or 1, or for 0 where it is."""
        own, arrays = self._matching(arguments)
        graph, structure, _ = own._traced
        apply = apply_with_rules if sides is None else own._imposing(sides)
        return structure.unflatten(_outputs(graph, apply, arrays))

    def factored(self, states: tuple[str, ...], *arguments: Any) -> dict[str, Factored]:
        """The rates, with each of these states taken out of its own."""
        own, arrays = self._matching(arguments)
        graph, structure, _ = own._traced
        places = structure.unflatten(range(len(graph.outputs)))
        # A rate may be typed as a list, which is then left as it is.
        single = {name: place for name, place in places.items() if isinstance(place, int)}
        if states not in own._factored:
            sources = {single[k]: 1 + own._state_names.index(k) for k in states if k in single}
            own._factored[states] = factored(graph, sources)
        graph, of_parts = own._factored[states]
        parts = of_parts.unflatten(_outputs(graph, apply_with_rules, arrays))
        rests = structure.unflatten([part.rest for part in parts])
        return {k: parts[single[k]] if k in single else Factored(None, x) for k, x in rests.items()}

    def margins(self, *arguments: Any) -> Array:
        """A vector with an entry for each threshold, which changes sign where that is crossed."""
        own, arrays = self._matching(arguments)
        values = own._traced.graph.run(arrays, apply_with_rules)
        parts = [x.margin([values[number] for number in x.inputs]) for x in own._thresholds]
        return jnp.concatenate([jnp.zeros(0, arrays[-1].dtype), *map(jnp.ravel, parts)])

    def kinks(self, params: Sequence[str], *arguments: Any) -> list[Kink]:
        """Where it changes its formula with these "params", a "mutant", or what is "moving"."""
        own, arrays = self._matching(arguments)
        groups = {"params": own._places(params), "mutant": own._mutant, "moving": own._moving}
        return list(find_kinks(own._traced.graph, arrays, groups))

    def evenly(self, *arguments: Any) -> Any:
        """The value, whose derivative on a kink of `abs` is the mean of the two slopes."""
        own, arrays = self._matching(arguments)
        graph, structure, _ = own._traced
        return structure.unflatten(_outputs(graph, apply_evenly, arrays))

    @property
    def digest(self) -> str | None:
        """A text for what it computes. None if that is unknown, as when it calls back to Python."""
        return self._key if isinstance(self._key, str) else None

    @property
    def uses_time(self) -> bool:
        if self._trace is None:
            return any(other.uses_time for other in self._others.values())
        return self._uses(0)

    @property
    def moves(self) -> bool:
        """Whether its value depends on the time or the states."""
        return any(map(self._uses, self._moving))

    def reads(self, param: str) -> bool:
        """Whether its value depends on this parameter."""
        return self._trace is not None and any(map(self._uses, self._places([param])))

    def is_affine_in(self, params: Sequence[str]) -> bool:
        return analysis.is_affine(self._traced.graph, self._places(params))

    @property
    def looks_up_time(self) -> bool:
        """Whether it reads a table at a place that the time alone decides, as `jnp.interp` does."""
        return analysis.looks_up(self._traced.graph, 0, range(1, 1 + len(self._state_names)))

    @property
    def size(self) -> int:
        """How many numbers it returns."""
        graph = self._traced.graph
        return sum(math.prod(graph.types[number].shape) for number in graph.outputs)

    @property
    def keys(self) -> tuple[str, ...]:
        """Those of the dict that it returns."""
        graph, structure, _ = self._traced
        return tuple(structure.unflatten(graph.outputs))

    @property
    def has_thresholds(self) -> bool:
        """Whether it compares or rounds anything that changes with the time or the states."""
        return bool(self._thresholds)

    @functools.cached_property
    def has_thresholds_of_states(self) -> bool:
        return bool(find_thresholds(self._traced.graph, range(1, 1 + len(self._state_names))))

    @functools.cached_property
    def has_thresholds_of_mutant(self) -> bool:
        """Whether, as a trait's growth, it has a threshold that moves with the mutant's trait."""
        if self._trace is None:
            return False
        of_mutant = find_thresholds(self._trace.graph, self._mutant)
        return not set(self._thresholds).isdisjoint(of_mutant)

    @property
    def has_powers(self) -> bool:
        return any(node.name in POWERS for node in self._traced.graph.everything())

    @functools.cached_property
    def product_size(self) -> int:
        return analysis.product_size(self._traced.graph)

    @functools.cached_property
    def moving_operations(self) -> set[str]:
        """The names of the operations that it applies to the time or the states."""
        return analysis.operations_on(self._traced.graph, self._moving)

    @functools.cached_property
    def staircases(self) -> list[str]:
        """Its operations, other than thresholds, that jump with the states."""
        return other_jumps(self._traced.graph, self._moving[1:])

    def vanishes_with(self, state: str) -> bool:
        """Whether the rate that it gives for a state is surely 0 where that state is."""
        graph, structure, _ = self._traced
        found = analysis.vanishes_with(graph, 1 + self._state_names.index(state))
        return structure.unflatten(found)[state] is True

    def is_zero(self, state: str) -> bool:
        """Whether the rate that it gives for a state is surely 0 everywhere."""
        graph, structure, _ = self._traced
        return structure.unflatten(analysis.vanishes_with(graph, None))[state] is True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __deepcopy__(self, memo: Any) -> "FrozenFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        digest = self._trace and self._trace.digest
        known = self.function, self.form, self.signature, digest, jax.__version__, self.varying
        return _unpickled, (*known, self.trees)

    @functools.cached_property
    def _key(self) -> object:
        if self._trace is None or any(map(_calls_python, self._trace.graph.everything())):
            return object()
        return " ".join([self._trace.digest, *self.varying])

    @property
    def _traced(self) -> _Trace:
        assert self._trace is not None
        return self._trace

    @property
    def _state_names(self) -> tuple[str, ...]:
        return next(entry for entry in self.form if entry)[1]

    @property
    def _moving(self) -> list[int]:
        """The positions of the time, the states and the varying parameters among its arrays."""
        return [*range(1 + len(self._state_names)), *self._places(self.varying)]

    @property
    def _mutant(self) -> range:
        """The positions of the mutant's traits among its arrays, if it is a trait's growth."""
        count, last = len(self.signature), self.form[-1]
        return range(count - (len(self.form) > 3) * (len(last[1]) if last else 1), count)

    @functools.cached_property
    def _thresholds(self) -> list[Threshold]:
        return find_thresholds(self._traced.graph, self._moving)

    def _own(self, trees: Trees) -> Trees:
        return tuple((name, form) for name, form in trees if self._places([name]))

    def _uses(self, place: int) -> bool:
        graph = self._traced.graph
        return place in graph.outputs or any(place in node.inputs for node in graph.nodes)

    def _places(self, params: Sequence[str]) -> list[int]:
        """The positions of these parameters among its arrays."""
        kinds = (entry or ("", ("",)) for entry in self.form)
        labels = [(kind, name) for kind, own in kinds for name in own]
        return [k for k, (kind, x) in enumerate(labels) if kind == "parameter" and x in params]

    def _imposing(self, sides: Array) -> Callable[[Node, list[Any]], Sequence[Any]]:
        types, imposed, first = self._traced.graph.types, {}, 0
        for threshold in self._thresholds:
            shape = np.broadcast_shapes(*(types[number].shape for number in threshold.inputs))
            imposed[threshold] = sides[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)

        def apply(node: Node, arguments: list[Any]) -> Sequence[Any]:
            results, threshold = apply_with_rules(node, arguments), Threshold.of(node)
            if threshold is None or threshold not in imposed:
                return results
            held = threshold.held(node, arguments, imposed[threshold]).astype(results[0].dtype)
            return [jnp.where(imposed[threshold] == 0, results[0], held)]

        return apply

    def _matching(self, arguments: Sequence[Any]) -> tuple["FrozenFunction", list[Array]]:
        arrays = _arrays(self.form, arguments)
        for name, form in self.trees:
            # One frozen function may call another, and hand on the tree that it got.
            (place,) = self._places([name])
            arrays[place] = as_vector(name, arrays[place], form)
        own = self._for(_signature(arrays))
        pairs = zip(arrays, own.signature, strict=True)
        return own, [jnp.asarray(array, dtype) for array, (_, dtype) in pairs]

    def _for(self, signature: Signature) -> "FrozenFunction":
        """The same function, traced for other shapes or types."""
        if signature == self.signature and self._trace is not None:
            return self
        if signature not in self._others:
            other = FrozenFunction(self.function, self.form, signature, self.varying, self.trees)
            if self._trace is None or self._is_unchanged():
                other._trace = other._checked_trace()
            elif [shape for shape, _ in signature] == [shape for shape, _ in self.signature]:
                # Another precision can do with this trace, and with casts.
                other = self
            else:
                raise ChangedFunctionError(
                    f"{title_of(self)} has changed since the model was made, and is now needed for "
                    "arrays of other shapes. Make the model again."
                )
            self._others[signature] = other
        return self._others[signature]

    def _is_unchanged(self) -> bool:
        with _ignoring_failure(True):
            return self._new_trace().digest == self._traced.digest
        return False

    def _checked_trace(self) -> _Trace:
        trace = self._new_trace()
        if is_traced(trace.graph.constants):
            if is_eager(()):
                raise InputError(
                    f"{title_of(self)} reads a value that is being differentiated or mapped over. "
                    "Make that value a parameter, and set it with `with_params`."
                )
        elif self._new_trace().digest != trace.digest:
            raise InputError(
                f"{title_of(self)} computes something else each time that it is called, as with "
                "`np.random` or a counter. It is traced once, so one such number would stand for "
                "every step and replicate. Draw random values outside, and pass them as parameters."
            )
        return trace

    def _new_trace(self) -> _Trace:
        def call(*arrays: Array) -> Any:
            values = list(arrays)
            for name, form in self.trees:
                (place,) = self._places([name])
                values[place] = form.filled(form.split(values[place]))
            rest = iter(values)
            arguments = [
                names.Named(entry[0], {k: next(rest) for k in entry[1]}) if entry else next(rest)
                for entry in self.form
            ]
            result = self.function(*arguments)
            return dict(result) if isinstance(result, Mapping) else result

        like = [jax.ShapeDtypeStruct(*entry) for entry in self.signature]
        # A GPU would otherwise multiply float32 matrices with ten bits.
        with jax.default_matmul_precision("highest"):
            jaxpr, result = jax.make_jaxpr(call, return_shape=True)(*like)
        graph, structure = Graph.of(jaxpr), jax.tree.structure(result)
        digest = f"{self.form} {structure} {graph.digest()} {_digest_of_rules(graph, like)}"
        return _Trace(graph, structure, digest)


def title_of(function: Any) -> str:
    """How an error begins to speak of a user's function."""
    name = getattr(function, "__name__", "")
    return "The function" if name in ("", "<lambda>") else f"`{name}`"


def _outputs(graph: Graph, apply: Callable[..., Any], arrays: Sequence[Array]) -> list[Array]:
    def run(*arrays: Array) -> list[Array]:
        values = graph.run(arrays, apply)
        return [values[number] for number in graph.outputs]

    if any(node.name == "custom_vjp_call" for node in graph.everything()):
        return with_forward_mode(lambda *x: _reals(run(*x)))(*arrays)
    return run(*arrays)


def _digest_of_rules(graph: Graph, like: Sequence[Any]) -> str:
    """A user's own derivative rules are no part of the graph, but they can be edited too."""
    kinds = {node.name for node in graph.everything()} & {"custom_jvp_call", "custom_vjp_call"}

    def run(*arrays: Array) -> list[Array]:
        values = graph.run(arrays, lambda node, arguments: node.bind(*arguments))
        return _reals([values[number] for number in graph.outputs])

    def derivative(*arrays: Array) -> Any:
        if "custom_vjp_call" not in kinds:
            return jax.jvp(run, arrays, arrays)
        values, pull_back = jax.vjp(run, *arrays)
        return pull_back(values)

    with _ignoring_failure(True):
        return Graph.of(jax.make_jaxpr(derivative)(*like)).digest() if kinds else ""
    return ""


def _unpickled(
    function: Callable[..., Any],
    form: Form,
    signature: Signature,
    digest: str | None,
    jax_: str,
    varying: tuple[str, ...],
    trees: Trees = (),
) -> FrozenFunction:
    """A trace cannot be pickled, so the function is traced again, and must not have changed."""
    frozen = FrozenFunction(function, form, signature, varying, trees)
    if digest is not None:
        frozen._trace = frozen._new_trace()
        if jax_ == jax.__version__ and frozen._trace.digest != digest:
            raise ChangedFunctionError(
                f"{title_of(frozen)} does not compute here what it did when the model was made. "
                "Make the model again. Workers import a module afresh, so they do not see globals "
                "that were set after that: make those parameters."
            )
    return frozen


def _ignoring_failure(ignore: bool) -> contextlib.AbstractContextManager:
    return contextlib.suppress(Exception) if ignore else contextlib.nullcontext()


def _arrays(form: Form, arguments: Sequence[Any]) -> list[Any]:
    """The arrays of the arguments in order. Values under other names are no concern of it."""
    pairs = zip(form, arguments, strict=True)
    return [x for entry, own in pairs for x in ([own[k] for k in entry[1]] if entry else [own])]


def _signature(arrays: Sequence[Any]) -> Signature:
    def dtype(array: Any) -> np.dtype:
        return np.dtype(np.float32 if getattr(array, "dtype", None) == np.float32 else np.float64)

    return tuple((getattr(array, "shape", ()), dtype(array)) for array in arrays)


def _reals(values: Sequence[Any]) -> list[Array]:
    return [jnp.asarray(value, jnp.result_type(value, float)) for value in values]


def _calls_python(node: Node) -> bool:
    return "callback" in node.params
