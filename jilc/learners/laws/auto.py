"""Learning with no model and no tuning: refit a model after each trial, and plan on it as far as it holds."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jilc.checks import Value, count, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.auto.memory import Memory
from jilc.learners.auto.probe import probing
from jilc.learners.auto.step import Job, Step, next_step
from jilc.learners.auto.trust import Attempt, Trust, either
from jilc.learners.base import Learner, check_parameters
from jilc.learners.outlook import Outlook, Phase
from jilc.learners.released import report
from jilc.learners.spaces.auto import AutoSpace
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.task import Task
from jilc.numerics.runs import each_run
from jilc.numerics.shapes import Errors, Inputs
from jilc.numerics.small_matrices import square_root

_MOST_PROBES = 4
_PATIENCE = 4
"""It gives up after so many trials without progress, or twice as many if its model still promises some."""


class State(NamedTuple):
    """Each array has the runs on a last axis. Inputs are in units of the probe.

    Attributes:
        plan: the input that was asked for, and the output that was predicted for it.
        trials, move: how many trials it has seen, and the number of the present reference.
        first: the mean square error of that reference's first trial. Negative until that has run.
        probes: the size of the last probe.
        quiet: for how many trials in a row the error has been at the noise floor.
    """

    memory: Memory
    trust: Trust
    plan: Attempt
    trials: Array
    move: Array
    first: Array
    probes: Array
    quiet: Array
    outlook: Outlook


class AutoILC(Learner):
    """Learns on an unknown machine in about ten trials, with no model and no tuning. It has no guarantee.

    After the first trial it adds a smooth probe to the input. From then on it fits a nonlinear model to the
    trials, and plans the next input on that, in a region about the best input that grows as predictions
    come true.

    Args:
        probe: an RMS change of input that is safe to try, or one for each input. About a third of the change
            that the task needs is best. If the output hardly responds, up to four times as much is tried.
        growth: by what factor a step may exceed the last one, if that was predicted well. At least 1.
        caution: the share of the error that it does not trust its model to remove in one step.
        memory: how many trials it keeps. Beyond that, it averages those that are alike.

    Examples:
        >>> jilc.AutoILC(probe=1.0).memory
        10
    """

    search_space: ClassVar[SearchSpace] = AutoSpace()
    not_free_by_default: ClassVar[tuple[str, ...]] = ("probe",)

    probe: Value = parameter("probe", (0, 1), "positive")
    growth: Value = parameter("growth", (0,), "positive", default=3.0)
    caution: Value = parameter("caution", (0,), "positive", default=0.02)
    memory: int = eqx.field(static=True, default=10, converter=lambda n: count("memory", n, 6, 32))

    couples: ClassVar[bool] = True
    weighs: ClassVar[bool] = True
    extrapolates: ClassVar[bool] = True
    wraps: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not is_traced(self.growth) and self.growth < 1:
            raise InputError(f"growth is a factor of at least 1, but is {self.growth:g}.")

    def check_horizon(self, horizon: int) -> None:
        check_parameters(self, None, "probe")

    def implied_inputs(self, outputs: int) -> int | None:
        return len(self.probe) if self.probe.ndim else None

    def cost(self, horizon: int) -> float:
        outputs, inputs = self._axes.counts
        features = 90 + 40 * outputs + 30 * inputs
        return float(outputs * self.memory * features**2 * (60 * min(horizon, 128) + 4 * horizon))

    @report
    def outlook(self, state: State) -> Outlook:
        return state.outlook

    def init(self, u0: Inputs, task: Task) -> State:
        (p, m), size, zero = task.axes.counts, task.size, jnp.zeros(())
        nothing, memory = (
            Attempt(jnp.zeros((size, m)), jnp.zeros((size, p))),
            Memory.empty(self.memory, size, p, m),
        )
        outlook = Outlook(zero, zero, zero)
        state = State(memory, Trust.first(nothing), nothing, zero, zero, zero - 1, zero, zero, outlook)
        return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, u0.shape[-1])), state)

    def carried(self, old: State, new: State, task: Task) -> State:
        def carry(old: State, new: State) -> State:
            # The model is trusted as far as the inputs that it has seen lie apart.
            extent = old.memory.mean_square(old.memory.u - old.trust.best.u[None]).mean(-1).max()
            gain = jnp.where(old.outlook.phase == Phase.SILENT, 0, old.trust.gain)
            trust = new.trust._replace(radius=jnp.maximum(square_root(extent), 1), gain=gain)
            memory = old.memory.resized(task.size)
            return new._replace(memory=memory, trust=trust, trials=old.trials, move=old.move + 1)

        # A period that is cut or lengthened no longer joins up, so nothing of it holds.
        return (
            new if task.periodic and old.memory.u.shape != new.memory.u.shape else each_run(carry, old, new)
        )

    def update(self, state: State, u: Inputs, e: Errors, task: Task) -> tuple[State, Inputs]:
        (p, m), (inputs, outputs), size = task.axes.counts, task.axes.scales, task.size
        unit = (jnp.broadcast_to(self.probe, (m,)) / inputs)[None]
        goal = jnp.zeros((size, p)) if task.reference is None else task.reference[-size:] / outputs[None]
        whole = Job(
            goal, task.weights / task.weights.sum(), _within_limits(task, unit[0] * inputs), task.periodic
        )

        def learn(state: State, u: Array, e: Array, seen: Array | None) -> tuple[State, Array]:
            seen = jnp.ones(size, bool) if seen is None else seen
            state = self._judged(state, Attempt(u / unit, goal - e), seen, whole.over(seen))
            present = (state.memory.repeats > 0) & (state.memory.move == state.move)
            job = whole.over(jnp.arange(size) < jnp.max(state.memory.length * present))
            step = next_step(state.memory, present, state.trust, job, state.trials, self.caution)
            state = _decided(state, step, job)
            return state, state.plan.u * unit

        return each_run(learn, state, u, e, task.measured)

    def _judged(self, state: State, new: Attempt, seen: Array, job: Job) -> State:
        """With the new trial in its memory, and its trust revised."""
        fresh, trust, plan = state.first < 0, state.trust, state.plan
        numbers = jnp.array([1, state.trials, state.move, seen.sum()], float)
        memory = state.memory.with_trial(Memory(new.u, new.y, job.goal, *numbers))
        # A drive that rounds its input would swallow small steps, if they were taken from the rounded one.
        rounded = ~fresh & (jnp.mean((new.u - plan.u) ** 2) < 0.05**2)
        unseen = jnp.where(fresh, job.goal, plan.y)
        new = Attempt(jnp.where(rounded, plan.u, new.u), jnp.where(seen[:, None], new.y, unseen))
        revised = either(
            (state.outlook.phase == Phase.PROBING) | (state.outlook.phase == Phase.SILENT),
            trust.after_probe(new, job.size),
            trust.after_step(new, plan.y, job.goal, state.outlook.noise_floor**2, self.growth, job.size),
        )
        trust = either(fresh, trust._replace(best=new), revised)
        return state._replace(
            memory=memory, trust=trust, first=jnp.where(fresh, job.cost(new.y), state.first)
        )


def _decided(state: State, step: Step, job: Job) -> State:
    """Whether to take the step, to probe, or to give up; and what to expect of that."""
    trust, was, noise = state.trust, state.outlook.phase, jnp.where(state.trust.gain > 0, step.noise, 0)
    cost, left = job.cost(trust.best.y), job.cost(step.plan.y)
    hopeless = left > 0.9 * cost
    weak = (was == Phase.PROBING) & hopeless & (cost > 0.8 * state.first) & (cost > 4 * noise)
    probes = jnp.where(
        state.probes == 0, (trust.gain == 0) & (cost > 0), weak & (state.probes < _MOST_PROBES)
    )
    silent = (was == Phase.SILENT) | (state.probes == _MOST_PROBES) & weak & _unmoved(state, job, noise)
    heard = jnp.isfinite(trust.noise) & (cost <= jnp.where(was == Phase.SETTLED, 12, 3) * noise)
    heard |= cost <= jnp.finfo(cost.dtype).eps ** 1.5 * state.first
    quiet, tired = jnp.where(heard, state.quiet + 1, 0), trust.idle >= jnp.where(hopeless, 1, 2) * _PATIENCE
    # An error that stays at a thousandth of the first is where the model's digits end, and no failure.
    settled = (quiet >= 3) | tired & (cost <= 4 * noise + 1e-6 * state.first)
    phases = [Phase.SILENT, Phase.PROBING, Phase.SETTLED, Phase.STUCK]
    phase = jnp.select([silent, probes, settled, tired], [float(x) for x in phases], float(Phase.LEARNING))

    size = state.probes + 1
    probed = trust.best._replace(u=trust.best.u + size * jnp.asarray(probing(*trust.best.u.shape), float))
    plan = either(phase >= Phase.STUCK, trust.best, either(phase == Phase.PROBING, probed, step.plan))
    doubt = trust.miss**2 * jnp.maximum(job.size(plan.y - trust.best.y) - noise, 0)
    expected = jnp.where(phase == Phase.PROBING, cost + (size * trust.gain) ** 2, left + noise + doubt)
    expected = jnp.where(phase >= Phase.STUCK, cost, expected)
    return state._replace(
        plan=plan._replace(u=job.limited(plan.u)),
        trials=state.trials + 1,
        probes=state.probes + (phase == Phase.PROBING),
        quiet=quiet,
        outlook=Outlook(square_root(expected), square_root(noise), phase.astype(float)),
    )


def _unmoved(state: State, job: Job, noise: Array) -> Array:
    """Whether the largest probe has moved the output no more than the first did, and only by chance."""
    y, age = state.memory.y, jnp.where(state.memory.repeats > 0, state.trials - state.memory.when, jnp.inf)
    last, *_, first, base = y[jnp.argsort(age)[: _MOST_PROBES + 1]]
    return job.size(last - base) <= jnp.minimum(3 * job.size(first - base), 100 * noise)


def _within_limits(task: Task, unit: Array) -> Callable[[Array, Array, Array], Array]:
    """`Job.allowed`, in `unit`s. Under feedback the limits are not on the learned input alone."""
    limits = task.limits if task.controller is None else None

    def allowed(u: Array, last: Array, first: Array) -> Array:
        if limits is None:
            return u
        first &= not task.periodic
        found = limits.clip(u * unit, jnp.where(first, limits.before_trial(u.shape), last * unit))
        return jnp.where(found == u * unit, u, found / unit)

    return allowed
