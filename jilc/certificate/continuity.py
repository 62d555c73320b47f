"""Whether the plant is continuous in its state and its input. Autodiff cannot tell: a jump has no slope.

The traced step is read first: one made of continuous operations alone is continuous. A quotient, a root or a
comparison may or may not make a jump, so secants then search for one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jilc.checks import in_working_precision
from jilc.plants.base import errors_of_the_plant, inner_programs
from jilc.simulation.analysis.cost import traced_step
from jilc.simulation.analysis.probing import drawn, run_with_states
from jilc.simulation.disturbance import Uncertainty
from jilc.simulation.problem import Problem

# A kink, as of abs or max, is allowed: the proof uses only secant slopes, which a kink keeps within bounds.
_CONTINUOUS = {
    *("abs", "add", "add_any", "clamp", "max", "min", "mul", "neg", "sub", "square", "integer_pow"),
    *("asinh", "atan", "cos", "cosh", "sin", "sinh", "tanh"),
    *("erf", "erfc", "exp", "exp2", "expm1", "logistic"),
    *("cummax", "cummin", "cumprod", "cumsum", "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"),
    *("conv_general_dilated", "dot_general", "convert_element_type", "copy", "select_n", "gather", "pad"),
    *("broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack", "unstack"),
    *("dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "scatter-mul", "tile", "transpose"),
}
_SINGULAR = {"acos", "acosh", "asin", "atanh", "cbrt", "div", "log", "log1p", "pow", "rsqrt", "sqrt", "tan"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2", "scan", "cond"}
_SEGMENTS = 1024


class Continuity(NamedTuple):
    """`jumps`: a secant found a jump or an infinite slope. `doubts`: the operations that could hide one."""

    jumps: bool
    doubts: tuple[str, ...]


def continuity(problem: Problem, disturbance: Uncertainty, inputs: np.ndarray) -> Continuity:
    """The secants run between the states that `inputs` lead to."""
    plant, step = traced_step(problem.plant)
    fixed, used = len(jax.tree.leaves(plant)) + 1, set[str]()
    _follow(step, [i >= fixed for i in range(len(step.invars))], used)
    suspects = used - _CONTINUOUS
    with errors_of_the_plant():
        jumps = bool(suspects) and bool(_secants_find_a_jump(problem, disturbance, inputs))
    return Continuity(jumps, tuple(sorted(suspects - _SINGULAR)))


def _follow(program: Jaxpr, moving: list[bool], used: set[str]) -> list[bool]:
    """Note in `used` each operation on a value that depends on the `moving` inputs. Which outputs do?"""
    reached = {variable for variable, moves in zip(program.invars, moving, strict=True) if moves}

    def among(variables: Any) -> list[bool]:
        return [not isinstance(variable, Literal) and variable in reached for variable in variables]

    for equation in program.eqns:
        inputs, outputs = among(equation.invars), [True] * len(equation.outvars)
        if not any(inputs) or _tests_for_nan(equation):
            continue
        if equation.primitive.name in _CALLS:
            outputs = _follow_call(equation, inputs, used)
        else:
            used.add(_kind(equation, inputs))
        reached.update(variable for variable, moves in zip(equation.outvars, outputs, strict=True) if moves)
    return among(program.outvars)


def _follow_call(equation: Any, inputs: list[bool], used: set[str]) -> list[bool]:
    programs = inner_programs(equation)
    if equation.primitive.name == "cond":
        return np.any([_follow(branch, inputs[1:], used) for branch in programs], axis=0).tolist()
    outputs = _follow(programs[0], inputs, used)
    if equation.primitive.name != "scan":
        return outputs
    # What a loop carries comes back as its input. Its stacked inputs have an axis more than its body's.
    end = _unstacked(equation.invars, programs[0].invars)
    carried = _unstacked(equation.outvars, programs[0].outvars)
    again = [
        moves or (end - carried <= i < end and outputs[i - end + carried]) for i, moves in enumerate(inputs)
    ]
    return outputs if again == inputs else _follow_call(equation, again, used)


def _unstacked(outside: Any, inside: Any) -> int:
    return sum(one.aval.shape == other.aval.shape for one, other in zip(outside, inside, strict=True))


def _tests_for_nan(equation: Any) -> bool:
    return equation.primitive.name == "ne" and equation.invars[0] is equation.invars[1]


def _kind(equation: Any, inputs: list[bool]) -> str:
    name = equation.primitive.name
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        return "a comparison"
    if name == "convert_element_type" and not jnp.issubdtype(equation.params["new_dtype"], jnp.floating):
        return "a conversion to whole numbers"
    if name == "div" and not inputs[1]:
        return "mul"
    return "div" if name == "integer_pow" and equation.params["y"] < 0 else name


@jax.jit
def _secants_find_a_jump(problem: Problem, disturbance: Uncertainty, inputs: Array) -> Array:
    """Halve each segment towards the change that its slopes do not explain, and see whether that vanishes."""
    problem, disturbance, inputs = in_working_precision((problem, disturbance, inputs))
    plant, perturbation = in_working_precision(drawn(problem, disturbance, jnp.array(0)))
    trials = jax.lax.map(lambda u: run_with_states(problem, plant, u, perturbation), inputs)
    plant, eps = plant.prepared(), float(jnp.finfo(inputs.dtype).eps)

    def search(row: Array) -> Array:
        def visited(path: Array, t: Array) -> Any:
            return ravel_pytree(jax.tree.map(lambda leaf: leaf[path, t], (trials.states, trials.total_input)))

        (one, unravel), (other, _) = visited(row[0], row[1]), visited(row[2], row[3])

        def step(s: Array) -> Array:
            x, u = unravel(one + s * (other - one))
            return ravel_pytree(plant.step(row[1], x, u, jnp.zeros(plant.channels.y_shape)))[0]

        def halve(ends: Array, _: None) -> tuple[Array, Array]:
            points = jnp.stack([ends[0], jnp.mean(ends), ends[1]])
            values, slopes = jax.vmap(lambda s: jax.jvp(step, (s,), (jnp.ones_like(s),)))(points)
            unexplained = jnp.diff(values, axis=0) - (slopes[1:] + slopes[:-1]) * (points[1] - points[0]) / 2
            size = jnp.max(jnp.abs(values), axis=0) + jnp.finfo(values.dtype).tiny
            left, right = jnp.nan_to_num(jnp.max(jnp.abs(unexplained) / size[None], axis=1), nan=jnp.inf)
            return jnp.where(left >= right, points[:2], points[1:]), values

        _, values = jax.lax.scan(halve, jnp.array([0.0, 1.0]), length=int(-0.85 * np.log2(eps)))
        scale = jnp.max(jnp.abs(values[0]), axis=0)
        return jnp.any(jnp.abs(values[-1, 2] - values[-1, 0]) > eps**0.5 * scale)

    ends = np.random.default_rng(0).integers(0, [*inputs.shape[:2]] * 2, (_SEGMENTS, 4))
    return jnp.any(jax.lax.map(search, ends))
