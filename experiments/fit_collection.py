"""Seeded machines to fit. Each is simulated in NumPy, apart from jilc, and knows its true input gain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

Step = Callable[[np.ndarray, float], np.ndarray]
Rng = np.random.Generator


class Machine(NamedTuple):
    """The output is the first state. `excite` draws an input or, under `gains`, a reference.

    Attributes:
        noise: the sensor's, as a share of the output's standard deviation.
        gains: P and D of a controller, for each sample.
    """

    step: Step
    order: int
    excite: Callable[[Rng], np.ndarray]
    noise: float
    delay: int = 0
    gains: tuple[float, float] | None = None


class Run(NamedTuple):
    """`gain` is the median along the run of the first effect of u on y."""

    u: np.ndarray
    y: np.ndarray
    reference: np.ndarray | None
    gain: float


def run(machine: Machine, rng: Rng, noise: float) -> Run:
    """From rest. `noise` is the sensor's, in the output's units."""
    drawn = machine.excite(rng)
    x, errors, gains = np.zeros(machine.order), [0.0], []
    u, y = np.zeros(len(drawn)), noise * rng.normal(size=len(drawn))
    for t, value in enumerate(drawn):
        y[t] += x[0]
        if machine.gains is None:
            u[t] = value
        else:
            errors.append(value - y[t])
            u[t] = machine.gains[0] * errors[-1] + machine.gains[1] * (errors[-1] - errors[-2])
        arriving = u[t - machine.delay] if t >= machine.delay else 0.0
        gains.append((machine.step(x, arriving + 1e-5)[0] - machine.step(x, arriving - 1e-5)[0]) / 2e-5)
        x = machine.step(x, arriving)
    return Run(u, y, None if machine.gains is None else drawn, float(np.median(gains)))


def _held(rhs: Step, substeps: int = 4) -> Step:
    """One sample of an ODE, whose time counts samples, by Runge and Kutta."""

    def step(x: np.ndarray, u: float) -> np.ndarray:
        for _ in range(substeps):
            a = rhs(x, u) / substeps
            b = rhs(x + a / 2, u) / substeps
            c = rhs(x + b / 2, u) / substeps
            x = x + (a + 2 * b + 2 * c + rhs(x + c, u) / substeps) / 6
        return x

    return step


def _linear(num: list[float], *factors: list[float]) -> tuple[Step, int]:
    den = np.ones(1)
    for factor in factors:
        den = np.convolve(den, factor)
    A, B, C, D = scipy.signal.tf2ss(num, den)
    held_A, held_B, *_ = scipy.signal.cont2discrete((A.T, C.T, B.T, D), 1.0)
    return (lambda x, u: held_A @ x + held_B[:, 0] * u), len(A)


def _mode(frequency: float, damping: float) -> list[float]:
    return [frequency**-2, 2 * damping / frequency, 1.0]


def _steps(size: int, hold: int, low: float = -1.0, high: float = 1.0) -> Callable[[Rng], np.ndarray]:
    return lambda rng: np.repeat(rng.uniform(low, high, size // hold + 1), hold)[:size]


def _band(size: int, cutoff: float, scale: float = 1.0) -> Callable[[Rng], np.ndarray]:
    sections = scipy.signal.butter(3, cutoff, output="sos")
    return lambda rng: scale * scipy.signal.sosfilt(sections, rng.normal(size=size)) / cutoff**0.5


def resonance(rng: Rng) -> Machine:
    plant = _linear([rng.uniform(0.5, 5)], _mode(rng.uniform(0.15, 0.8), rng.uniform(0.01, 0.1)))
    return Machine(*plant, _band(1000, 0.5), 0.03)


def two_modes(rng: Rng) -> Machine:
    low = rng.uniform(0.1, 0.3)
    plant = _linear(_mode(1.6 * low, 0.03), _mode(low, 0.04), _mode(rng.uniform(2.5, 4) * low, 0.03))
    return Machine(*plant, _steps(1000, 2), 0.02)


def duffing(rng: Rng) -> Machine:
    w, hardening = rng.uniform(0.3, 0.7), rng.uniform(0.03, 0.15)
    step = _held(lambda x, u: np.array([w * x[1], w * (u - x[0] - hardening * x[0] ** 3 - 0.1 * x[1])]))
    return Machine(step, 2, _band(1000, 0.4, 0.5), 0.01)


def pendulum(rng: Rng) -> Machine:
    w = rng.uniform(0.15, 0.4)
    step = _held(lambda x, u: np.array([w * x[1], w * (u - np.sin(x[0]) - 0.4 * x[1])]))
    return Machine(step, 2, _steps(1000, 5, -0.6, 0.6), 0.01)


def heater(rng: Rng) -> Machine:
    plant = _linear([0.6], [rng.uniform(80, 160), 1.0], [rng.uniform(10, 30), 1.0])
    return Machine(*plant, _steps(1000, 100, 0, 60), 0.01)


def oven(rng: Rng) -> Machine:
    """It radiates, and is measured through a slow sensor."""
    lag, sensor = rng.uniform(40, 80), rng.uniform(4, 10)
    step = _held(lambda x, u: np.array([(x[1] - x[0]) / sensor, (u - x[1] - 0.3 * x[1] ** 4) / lag]), 1)
    return Machine(step, 2, _steps(1000, 40, 0, 2), 0.01)


def level(rng: Rng) -> Machine:
    """A tank with a pump at each end: a pure integrator."""
    return Machine(*_linear([rng.uniform(0.01, 0.1)], [1.0, 0.0]), _steps(1000, 10), 0.02, rng.integers(4))


def motor(rng: Rng) -> Machine:
    """From the voltage to the angle."""
    plant = _linear([rng.uniform(0.1, 1)], [1.0, 0.0], [rng.uniform(3, 15), 1.0])
    return Machine(*plant, _steps(1000, 8), 0.003)


def _slide(rng: Rng) -> Step:
    push, viscous, dry = rng.uniform(0.002, 0.01), rng.uniform(0.01, 0.05), rng.uniform(0.05, 0.2)
    return _held(lambda x, u: np.array([x[1], push * (u - dry * np.tanh(x[1] / 2e-3)) - viscous * x[1]]))


def carriage(rng: Rng) -> Machine:
    """A mass with dry friction, in open loop."""
    return Machine(_slide(rng), 2, _steps(1000, 15), 0.001)


def pipe(rng: Rng) -> Machine:
    plant = _linear([rng.uniform(0.5, 2)], [rng.uniform(3, 20), 1.0])
    return Machine(*plant, _steps(1000, 10), 0.03, rng.integers(5, 40))


def dryer(rng: Rng) -> Machine:
    plant = _linear([-rng.uniform(0.5, 2)], [rng.uniform(4, 8), 1.0], [rng.uniform(1, 3), 1.0])
    return Machine(*plant, _steps(1000, 3), 0.05, rng.integers(2, 8))


def valve(rng: Rng) -> Machine:
    """Its flow levels off, and arrives late."""
    lag = rng.uniform(3, 10)
    step = _held(lambda x, u: (np.tanh(1.2 * u) - x) / lag, 1)
    return Machine(step, 1, _steps(1000, 6), 0.02, rng.integers(1, 6))


def boiler(rng: Rng) -> Machine:
    """It starts the wrong way, and truly so."""
    plant = _linear([-rng.uniform(3, 8), 1.0], [rng.uniform(8, 15), 1.0], [rng.uniform(2, 5), 1.0])
    return Machine(*plant, _steps(1000, 10), 0.03)


def lag_in_a_loop(rng: Rng) -> Machine:
    plant = _linear([1.0], [rng.uniform(10, 25), 1.0], [rng.uniform(1, 3), 1.0])
    return Machine(*plant, _steps(1000, 25), 0.01, rng.integers(3), (3.0, 1.0))


def stage_in_a_loop(rng: Rng) -> Machine:
    return Machine(_slide(rng), 2, _band(1000, 0.03), 0.0005, 0, (4.0, 25.0))


def levitation_in_a_loop(rng: Rng) -> Machine:
    """Unstable without its controller."""
    plant = _linear([1.0], [rng.uniform(0.04, 0.08) ** -2, 0.0, -1.0])
    return Machine(*plant, _steps(1000, 40), 0.002, 0, (6.0, 50.0))


KINDS: dict[str, Callable[[Rng], Machine]] = {
    kind.__name__: kind
    for kind in (
        *(resonance, two_modes, duffing, pendulum, heater, oven, level, motor, carriage, pipe, dryer, valve),
        *(boiler, lag_in_a_loop, stage_in_a_loop, levitation_in_a_loop),
    )
}
