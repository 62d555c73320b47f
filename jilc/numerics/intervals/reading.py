"""Read a jaxpr as formulas, one for each entry of each array.

What depends on no variable but a clock is left to JAX, which computes it for each tick. The rest is taken in
exact arithmetic. An operation without a rule gives an unknown formula that bears its name.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jilc.numerics.intervals.arithmetic import outwards
from jilc.numerics.intervals.formulas import Formula, Graph
from jilc.numerics.intervals.rules import ELEMENTWISE, EXACT_ON_INTEGERS, FOLDS, first_true, interpolated

_ENTERED = {"closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2", "remat"}
# They only move entries about. The number says how many operands hold entries, or is 0 if none is an index.
_MOVES = {"dynamic_slice": 1, "gather": 1, "dynamic_update_slice": 2}
_MOVES |= dict.fromkeys(("broadcast_in_dim", "concatenate", "pad", "rev", "slice", "split"), 0)
_MOVES |= dict.fromkeys(("stack", "tile", "transpose", "unstack"), 0)
_KEEPS = {"copy", "optimization_barrier", "squeeze", "stop_gradient", "name", "device_put"}
_RULED = {*_ENTERED, *_MOVES, *_KEEPS, *ELEMENTWISE, *FOLDS, "jit", "scan", "while", "cond", "iota"}
_RULED |= {"convert_element_type", "dot_general", "integer_pow", "reshape", "scatter", "scatter-add"}
_RULED |= {"argmax", "custom_linear_solve", "triangular_solve"}
_CALL = 30  # What one call of JAX costs, in links of the graph.


class Known(NamedTuple):
    """An array of numbers. With a `clock`, which is a whole variable, it has a first axis for its ticks."""

    value: Any
    clock: Formula | None = None


Entries = Known | np.ndarray
"""Numbers, or an array of formulas."""


class NoRule(Exception):
    """It names what has no formula."""


class Reader:
    """`fixed` has the bits of the variables along which no slope will be asked for."""

    def __init__(self, graph: Graph, fixed: int = 0) -> None:
        self.graph, self.fixed = graph, fixed
        self._places: dict[Any, Any] = {}

    def run(self, program: Any, given: Sequence[Entries]) -> list[Entries]:
        """The results of a jaxpr, which may be a closed one."""
        constants, program = getattr(program, "consts", ()), getattr(program, "jaxpr", program)
        values = dict(zip(program.invars, given, strict=True))
        values |= zip(program.constvars, map(Known, constants), strict=True)

        def read(x: Any) -> Entries:
            aval = x.aval
            return Known(np.asarray(x.val, aval.dtype)) if isinstance(x, Literal) else values[x]

        for equation in _needed(program):
            self.graph.spend(2)
            args = [read(x) for x in equation.invars]
            try:
                results = self._apply(equation, args)
            except NoRule as missing:
                results = self._foreign(equation, args, str(missing) or equation.primitive.name)
            values |= zip(equation.outvars, results, strict=True)
        return [read(x) for x in program.outvars]

    def formulas(self, x: Entries) -> np.ndarray:
        if not isinstance(x, Known):
            return x
        if not any(jnp.issubdtype(x.value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
            raise NoRule(f"numbers of type {x.value.dtype}")
        values = np.asarray(x.value)
        if x.clock is None:
            return _array([self.graph.of(value) for value in values.ravel().tolist()], values.shape)
        # Compiled with its neighbours, the same arithmetic may round a little differently.
        error = 8 * float(jnp.finfo(values.dtype).eps) if jnp.issubdtype(values.dtype, jnp.floating) else 0

        def entry(ticks: np.ndarray, clock: Formula = x.clock) -> Formula:
            if np.all(ticks == ticks[0]):
                return self.graph.of(ticks[0].item())
            ticks = np.where(np.isfinite(ticks), ticks, np.nan).astype(float)
            return self.graph.table(clock, outwards(ticks, ticks, error))

        return _array([entry(ticks) for ticks in values.reshape(len(values), -1).T], values.shape[1:])

    def _apply(self, equation: Any, args: list[Entries]) -> list[Entries]:
        name, params = equation.primitive.name, equation.params
        if name in _ENTERED:
            (program,) = _programs(equation)
            return self.run(program, args)
        clocks = {x.clock if isinstance(x, Known) else self for x in args} - {None}
        if len(clocks) < 2 and self not in clocks and not _calls_out(equation):
            return self._computed(equation, params, args)  # type: ignore[return-value]
        if name == "jit":
            return self._jit(equation, args)
        if name == "custom_linear_solve":
            *others, solve, transposed = np.cumsum(tuple(params["const_lengths"]))
            return self.run(params["jaxprs"].solve, [*args[others[-1] : solve], *args[transposed:]])
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, args)
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name in _KEEPS or (name == "reshape" and params["dimensions"] is None):
            return [
                self.formulas(x).reshape(y.aval.shape) for x, y in zip(args, equation.outvars, strict=False)
            ]
        if name in _MOVES or name in ("scatter", "scatter-add"):
            return self._scatter_add(equation, args) if name == "scatter-add" else self._move(equation, args)
        if name not in _RULED:
            raise NoRule
        _check_types(equation)
        arrays = [self.formulas(x) for x in args]
        if name == "convert_element_type":
            return [arrays[0]]
        if name == "dot_general":
            return [self._dot(params["dimension_numbers"], *arrays).reshape(shape)]
        if name == "triangular_solve":
            return [_substituted(params, *arrays)]
        if name == "argmax" and equation.invars[0].aval.dtype == bool:  # As in `jnp.select`.
            return [_each(first_true, list(np.moveaxis(arrays[0], params["axes"][0], 0)), shape)]
        if name in FOLDS:
            return [_fold(FOLDS[name], params, arrays[0]).reshape(shape)]
        rule = (lambda x: x ** params["y"]) if name == "integer_pow" else ELEMENTWISE.get(name)
        if rule is None:
            raise NoRule
        return [_each(rule, arrays, shape)]

    def _computed(self, equation: Any, params: Any, args: Sequence[Any]) -> list[Known]:
        function: Any = functools.partial(equation.primitive.bind, **params)
        clock, ticks = next(((x.clock, len(x.value)) for x in args if x.clock), (None, 1))
        self.graph.spend(_CALL + ticks * sum(math.prod(x.aval.shape) for x in equation.outvars) / 500)
        if clock:
            function = jax.vmap(function, [0 if x.clock else None for x in args])
        return [Known(result, clock) for result in jax.tree.leaves(function(*(x.value for x in args)))]

    def _foreign(self, equation: Any, args: list[Entries], reason: str) -> list[Entries]:
        graph = self.graph
        used = [x for arg in args for x in ([arg.clock] if isinstance(arg, Known) else arg.flat) if x]
        whole = graph.foreign("unknown", reason, tuple(dict.fromkeys(used)))
        steady = not (whole.variables & ~self.fixed or _calls_out(equation))
        return [
            _array(
                [
                    graph.foreign("opaque" if steady else "unknown", reason, (whole,)[steady:])
                    for _ in range(math.prod(shape))
                ],
                shape,
            )
            for shape in (x.aval.shape for x in equation.outvars)
        ]

    def _jit(self, equation: Any, args: list[Entries]) -> list[Entries]:
        (program,), name = _programs(equation), equation.params["name"]
        moving = any(
            x.variables & ~self.fixed for arg in args if not isinstance(arg, Known) for x in arg.flat
        )
        if _is_interp(equation) and all(isinstance(x, Known) and not x.clock for x in args[1:2]):
            knots, values = np.asarray(args[1].value).tolist(), list(self.formulas(args[2]))  # type: ignore[union-attr]
            if np.all(np.diff(knots) > 1e-12) and np.isfinite(knots).all():
                x = self.formulas(args[0])
                return [_each(lambda x: interpolated(x, knots, values), [x], x.shape)]
        if not moving and any(inner.primitive.name not in _RULED for inner in _equations(equation)):
            raise NoRule(name)
        return self.run(program, args)

    def _scan(self, equation: Any, args: list[Entries]) -> list[Entries]:
        (body,), length = _programs(equation), equation.params["length"]
        inner = getattr(body, "jaxpr", body)
        # The stacked inputs and outputs come last, and have an axis more than the body's.
        end, carried = (
            sum(one.aval.shape == other.aval.shape for one, other in zip(*pair, strict=True))
            for pair in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
        )
        carry, rows = args[end - carried : end], {}
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            self.graph.spend(2)
            results = self.run(body, [*args[: end - carried], *carry, *(_row(x, i) for x in args[end:])])
            carry, rows[i] = results[:carried], results[carried:]
        stacked = [
            _array([x for i in range(length) for x in self.formulas(rows[i][j]).flat], out.aval.shape)
            for j, out in enumerate(equation.outvars[carried:])
        ]
        return [*carry, *stacked]

    def _while(self, equation: Any, args: list[Entries]) -> list[Entries]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = args[second:]
        while True:
            self.graph.spend(2)
            going = self.formulas(self.run(params["cond_jaxpr"], [*args[:first], *carry])[0])
            if going.size != 1 or going.item().op != "number":
                raise NoRule("a while_loop whose length varies")
            if not going.item().data:
                return carry
            carry = self.run(params["body_jaxpr"], [*args[first:second], *carry])

    def _cond(self, equation: Any, args: list[Entries]) -> list[Entries]:
        which, branches = self.formulas(args[0]), equation.params["branches"]
        if which.item().op == "number":
            return self.run(branches[int(which.item().data)], args[1:])
        results = zip(*(self.run(branch, args[1:]) for branch in branches), equation.outvars, strict=True)
        return [
            _each(self.graph.select, [which, *map(self.formulas, each)], x.aval.shape) for *each, x in results
        ]

    def _move(self, equation: Any, args: list[Entries]) -> list[Entries]:
        """JAX moves the entries' numbers instead."""
        name, params = equation.primitive.name, dict(equation.params)
        holds = [i != 1 if name == "scatter" else i < (_MOVES[name] or len(args)) for i in range(len(args))]
        pool, numbered = list[Formula](), list[Known]()
        for x, has_entries in zip(args, holds, strict=True):
            if has_entries:
                x = self.formulas(x)
                numbered.append(
                    Known(np.arange(len(pool), len(pool) + x.size, dtype=np.int32).reshape(x.shape))
                )
                pool += x.flat
            else:
                numbered.append(_index(x))
        if len({x.clock for x in numbered} - {None}) > 1:
            raise NoRule
        if name == "gather":
            pool.append(
                self.graph.of(np.nan if params["fill_value"] is None else float(params["fill_value"]))
            )
            params["fill_value"] = len(pool) - 1
        if equation not in self._places or not all(holds):
            self._places[equation] = self._computed(equation, params, numbered)
        entries = _array(pool, (len(pool),))

        def moved(places: Known, shape: tuple[int, ...]) -> np.ndarray:
            taken = entries[np.asarray(places.value).reshape(len(places.value) if places.clock else 1, -1)]
            clock = places.clock or self.graph.zero
            return _array([self.graph.pick(clock, tuple(ticks)) for ticks in taken.T], shape)

        return [moved(x, y.aval.shape) for x, y in zip(self._places[equation], equation.outvars, strict=True)]

    def _scatter_add(self, equation: Any, args: list[Entries]) -> list[Entries]:
        _check_types(equation)
        sums, index, added = self.formulas(args[0]).flatten(), _index(args[1]), self.formulas(args[2])
        if index.clock:
            raise NoRule
        self.graph.spend(_CALL)
        base, _, updates = (np.zeros(x.aval.shape, x.aval.dtype) for x in equation.invars)
        # The transpose fetches the number of each update's target, or 0 if it is dropped.
        back = jax.vjp(lambda x: equation.primitive.bind(base, index.value, x, **equation.params), updates)[1]
        (targets,) = back(base + np.arange(1, base.size + 1, dtype=base.dtype).reshape(base.shape))
        for target, x in zip(np.asarray(targets, int).flat, added.flat, strict=True):
            if target:
                sums[target - 1] += x
        return [sums.reshape(base.shape)]

    def _dot(self, numbers: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        def rows(x: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
            free = [axis for axis in range(x.ndim) if axis not in (*summed, *shared)]
            sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (shared, free, summed)]
            return x.transpose(*shared, *free, *summed).reshape(sizes)

        a, b = map(rows, (a, b), *numbers)
        found = [
            self.graph.sum((x * y, 1) for x, y in zip(row, column, strict=True))
            for left, right in zip(a, b, strict=True)
            for row in left
            for column in right
        ]
        return _array(found, (len(found),))


def _array(formulas: list[Formula], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(formulas, object, len(formulas)).reshape(shape)


def _each(rule: Callable[..., Formula], arrays: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    return _array(list(map(rule, *(np.broadcast_to(x, shape).flat for x in arrays))), shape)


def _fold(rule: Callable[[Formula, Formula], Formula], params: Any, x: np.ndarray) -> np.ndarray:
    pairwise = np.frompyfunc(rule, 2, 1)
    if not x.size:
        raise NoRule
    if "axis" in params:
        flipped = (params["axis"],) if params["reverse"] else ()
        return np.flip(pairwise.accumulate(np.flip(x, flipped), params["axis"]), flipped)
    for axis in params["axes"]:
        x = pairwise.reduce(x, axis, keepdims=True)
    return x


def _substituted(params: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The solution of a triangular system."""
    if a.ndim != 2 or not params["left_side"]:
        raise NoRule
    a, x, done = a.T if params["transpose_a"] else a, b.copy(), list[int]()
    for i in range(len(a))[:: 1 if params["lower"] != params["transpose_a"] else -1]:
        for j in done:
            x[i] = x[i] - x[j] * a[i, j]
        x[i] = x[i] if params["unit_diagonal"] else x[i] * a[i, i] ** -1
        done.append(i)
    return x


def _row(x: Entries, i: int) -> Entries:
    if not isinstance(x, Known):
        return x[i, ...]
    value = x.value if jnp.issubdtype(x.value.dtype, jax.dtypes.extended) else np.asarray(x.value)
    return Known(value[:, i] if x.clock else value[i], x.clock)


def _index(x: Entries) -> Known:
    if not isinstance(x, Known):
        raise NoRule("an index that is not fixed by the time alone")
    return x


def _check_types(equation: Any) -> None:
    """Refuse arithmetic that is not that of real numbers: it wraps around, or rounds coarsely."""
    name, new = equation.primitive.name, equation.outvars[0].aval.dtype
    old = equation.invars[0].aval.dtype
    if jnp.issubdtype(new, jnp.floating):
        if jnp.finfo(new).bits < jnp.finfo(jnp.result_type(float)).bits:
            raise NoRule(f"rounding to {new}")
    elif name == "convert_element_type":
        if old not in (jnp.bool_, new):
            raise NoRule(f"a conversion to {new}")
    elif name not in EXACT_ON_INTEGERS and not (new == jnp.bool_ and name in ELEMENTWISE | FOLDS):
        raise NoRule(f"{name} of type {new}")


def _programs(equation: Any) -> list[Any]:
    values = [
        x for value in equation.params.values() for x in (value if isinstance(value, tuple) else [value])
    ]
    return [value for value in values if hasattr(value, "eqns")]


def _equations(equation: Any) -> list[Any]:
    """It, and all within it."""
    return [
        equation,
        *(x for program in _programs(equation) for inner in program.eqns for x in _equations(inner)),
    ]


def _calls_out(equation: Any) -> bool:
    """Code outside JAX may answer differently each time."""
    return bool(equation.effects) or any("callback" in inner.primitive.name for inner in _equations(equation))


def _needed(program: Any) -> list[Any]:
    live, kept = {x for x in program.outvars if not isinstance(x, Literal)}, []
    for equation in reversed(program.eqns):
        if live.intersection(equation.outvars):
            kept.append(equation)
            live.update(x for x in equation.invars if not isinstance(x, Literal))
    return kept[::-1]


def _is_interp(equation: Any) -> bool:
    """Whether it is `jnp.interp` with its defaults, whose search for a segment would pass for jumps."""
    if equation.params["name"] != "_interp" or len(equation.invars) != 3:
        return False
    shapes = (
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in equation.invars
    )
    own = jax.make_jaxpr(jnp.interp)(*shapes).eqns[-1]
    return str(_programs(own)) == str(_programs(equation))
