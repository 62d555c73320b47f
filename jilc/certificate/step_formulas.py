"""A plant's step as formulas of the time, its state, its input and all that is uncertain."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jilc.checks import in_working_precision, leaf_names
from jilc.numerics.intervals.bisection import Span
from jilc.numerics.intervals.formulas import Budget, Formula, Graph, substituted
from jilc.numerics.intervals.reading import Entries, Known, NoRule, Reader
from jilc.numerics.intervals.slopes import Differentiator
from jilc.plants.base import Plant
from jilc.simulation.analysis.probing import model_count
from jilc.simulation.disturbance import Disturbance, Uncertainty, levels_for
from jilc.simulation.problem import Problem

EVERYWHERE = Span(-np.inf, np.inf)


class StepFormulas:
    """It raises `OverBudget` once its graph has `budget` links, and `NoRule` for a state that is not real.

    Attributes:
        state, inputs, pushes: the variables x, u and w.
        following, outputs: the next state, and y(t+1).
        spans: the range of each variable but the state and the inputs.
        names: for the user. An entry of the state that only remembers u or y is named after it.
        past_inputs: the entries that remember u.
    """

    def __init__(self, problem: Problem, disturbance: Uncertainty, budget: float) -> None:
        self.graph, self.eps = Graph(Budget(budget)), float(jnp.finfo(jnp.result_type(float)).eps)
        self.spans: dict[Formula, Span] = {}
        self.slope, self._delay = Differentiator(self.eps).slope, problem.delay
        self._copies: dict[Formula, Formula] = {}
        self.time = self._variable("t", Span(0, problem.horizon - 1, whole=True))
        plant, channels, reader = problem.plant, problem.channels, Reader(self.graph)
        if not isinstance(disturbance, Disturbance | None) and disturbance.params is not None:
            plant = plant.with_params(disturbance.params)
        uncertain = self._uncertain(plant.params, disturbance, reader)
        reader.fixed = _bits(list(self.spans))

        params = plant.params if uncertain else None
        u, w = (jax.ShapeDtypeStruct(x, jnp.result_type(float)) for x in (channels.u_shape, channels.y_shape))
        x = jax.eval_shape(lambda *given: _prepared(*given[:2]).start(given[2])[0], plant, params, w)
        if odd := [leaf.dtype for leaf in jax.tree.leaves(x) if not jnp.issubdtype(leaf.dtype, jnp.floating)]:
            raise NoRule(f"a state of type {odd[0]}")
        program = jax.make_jaxpr(lambda *given: _step(*given))(plant, params, np.zeros((), int), x, u, w)
        count = itertools.count()
        state = [self._array(leaf.shape, lambda: f"x[{next(count)}]") for leaf in jax.tree.leaves(x)]
        inputs, pushes = self._array(u.shape, lambda: "u(t)"), self._array(w.shape, lambda: "w(t)")
        self.state, self.inputs, self.pushes = _entries(state), _entries([inputs]), _entries([pushes])
        self.spans |= dict.fromkeys(self.pushes, _push_span(disturbance))
        given = [
            *(Known(_working(leaf)) for leaf in jax.tree.leaves(plant)),
            *uncertain,
            Known(_working(np.arange(problem.horizon)), self.time),
        ]
        *following, outputs = map(reader.formulas, reader.run(program, [*given, *state, inputs, pushes]))
        self.following, self.outputs = _entries(following), _entries([outputs])
        self._name_the_memories()

    def box(self, ranges: dict[Formula, Span]) -> dict[Formula, Span]:
        """A span for every variable. The state and the inputs are free, but for their `ranges`."""
        own = dict.fromkeys([*self.state, *self.inputs], EVERYWHERE) | self.spans | ranges
        return own | {copy: own[original] for copy, original in self._copies.items()}

    @functools.cached_property
    def slopes(self) -> list[tuple[str, Formula, Formula]]:
        """Of y(t+1), and of each entry of the state that is no copy: its name, the variable, the slope."""
        results = dict.fromkeys(self.outputs, "y(t+1)")
        for entry, following in zip(self.state, self.following, strict=True):
            if following.op != "variable":
                results.setdefault(following, f"the next {self.names[entry]}")
        return [
            (name, x, self.slope(result, x))
            for result, name in results.items()
            for x in (*self.state, *self.inputs, *self.pushes)
            if result.variables & x.variables
        ]

    @functools.cached_property
    def responses(self) -> list[Formula]:
        """The slopes of y(t+1) to y(t+1+delay) along u(t), on one axis. The last is the input gain."""
        (u,), (y,), state = self.inputs, self.outputs, self.following
        found = [self.slope(y, u)]
        for later in range(1, self._delay + 1):
            # What u(t) has not reached may be anything, so it need not be followed.
            changes = {
                x: new for x, new in zip(self.state, state, strict=True) if new.variables & u.variables
            }
            reached = _bits(list(changes))
            self.graph.spend(len(state) / 10)
            moved = [i for i, x in enumerate(self.following) if x.variables & reached]
            wanted = [y if y.variables & reached else self.graph.zero, *(self.following[i] for i in moved)]
            for x in (*self.state, u, *self.pushes):
                if x not in changes and any(formula.variables & x.variables for formula in wanted):
                    changes[x] = self.graph.variable(x.data)
                    self._copies[changes[x]] = x
                    self.names[changes[x]] = f"{self.names[x]} {later} later"
            output, *new = substituted(wanted, changes | {self.time: self.time + later})
            state = [self.graph.zero] * len(state)
            for i, formula in zip(moved, new, strict=True):
                state[i] = formula
            found.append(self.slope(output, u) + output * 0)
        return found

    def _variable(self, name: str, span: Span) -> Formula:
        self.spans[variable := self.graph.variable(name)] = span
        return variable

    def _array(self, shape: tuple[int, ...], name: Any) -> np.ndarray:
        return np.array([self.graph.variable(name()) for _ in np.ndindex(shape)], object).reshape(shape)

    def _uncertain(self, params: PyTree, disturbance: Uncertainty, reader: Reader) -> list[Entries]:
        """The leaves of the plant's parameters, or none if no draw changes them."""
        if not isinstance(disturbance, Disturbance) or (
            disturbance.params is None and disturbance.models is None
        ):
            return []
        count = model_count(disturbance)
        model = self._variable("model", Span(0, count - 1, whole=True)) if count else None
        centres = jax.tree.leaves(disturbance.models if count else params)
        levels = jax.tree.leaves(levels_for(disturbance.params, params))
        leaves: list[Entries] = []
        for name, centre, level in zip(leaf_names(params), map(_working, centres), levels, strict=True):
            leaves.append(known := Known(centre, model))
            if np.any(level) and jnp.issubdtype(centre.dtype, jnp.floating):
                leaves[-1] = entries = reader.formulas(known)
                for index, size in np.ndenumerate(np.broadcast_to(np.abs(level), entries.shape)):
                    if size:
                        rounding = 2 * self.eps * (size + float(np.abs(centre[(..., *index)]).max()))
                        most = float(size + rounding) if disturbance.kind == "uniform" else np.inf
                        label = f"the change of {name}{list(index) or ''}"
                        entries[index] += self._variable(label, Span(-most, most))
        return leaves

    def _name_the_memories(self) -> None:
        self.names = {x: x.data for x in self.graph.variables}
        ages = {self.inputs[0]: ("u", 0), self.outputs[0]: ("y", -1)}
        for x, following in zip(self.state, self.following, strict=True):
            if following in ages:
                signal, age = ages[x] = ages[following][0], ages[following][1] + 1
                self.names[x] = f"{signal}(t-{age})" if age else f"{signal}(t)"
        self.past_inputs = [x for x in self.state if ages.get(x, " ")[0] == "u"]


def _prepared(plant: Plant, params: PyTree) -> Plant:
    if params is None:
        return _prepared_at_once(plant)
    return in_working_precision(plant.with_params(params)).prepared()


@jax.jit
def _prepared_at_once(plant: Plant) -> Plant:
    return in_working_precision(plant).prepared()


def _step(plant: Plant, params: PyTree, t: Array, x: PyTree, u: Array, w: Array) -> PyTree:
    return _prepared(plant, params).step(t, x, u, w)


def _working(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


def _entries(arrays: list[np.ndarray]) -> list[Formula]:
    return [x for array in arrays for x in array.flat]


def _bits(variables: list[Formula]) -> int:
    return sum(x.variables for x in variables)


def _push_span(disturbance: Uncertainty) -> Span:
    levels = [getattr(disturbance, name, None) for name in ("w", "repeating_w")]
    most = 1.001 * sum(float(np.abs(level).max()) for level in levels if level is not None)
    wild = getattr(disturbance, "sampler", None) or (
        most and getattr(disturbance, "kind", None) == "gaussian"
    )
    return EVERYWHERE if wild else Span(-most, most)
