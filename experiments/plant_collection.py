"""Plants from many fields, in their textbook equations and their own units, each with a task and a noise."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jilc

Case = tuple[jilc.Problem, jilc.Disturbance | None]
PLANTS: dict[str, Callable[[], Case]] = {}


def _listed(case: Callable[[], Case]) -> Callable[[], Case]:
    PLANTS[case.__name__] = case
    return case


def _first(t: Array, x: Array, p: Any) -> Array:
    return x[0]


def _bump(steps: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(steps + 1) / steps) ** 2


def _move(steps: int) -> np.ndarray:
    s = np.clip((np.arange(steps + 1) / steps - 0.1) / 0.6, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


@_listed
def dc_motor() -> Case:
    """Drives, stiff: volts to rad/s. The winding's time constant is a tenth of a sample."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        speed, current = x
        return jnp.array([0.0274 * current - 3.5e-6 * speed, u - 4 * current - 0.0274 * speed]) / p

    plant = jilc.ODE(rhs, _first, [0.0, 0.0], dt=2e-3, params=np.array([3.2e-6, 8e-4]))
    return jilc.Problem(plant, 300 * _move(60)), jilc.Disturbance(noise=0.1)


@_listed
def enzyme() -> Case:
    """Biochemistry, stiff: Michaelis and Menten's mass-action kinetics, from the feed to the substrate."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        substrate, bound = x
        binding = 30 * substrate * (1 - bound) - 20 * bound
        return jnp.array([u - binding, binding - 2 * bound])

    plant = jilc.ODE(rhs, _first, [0.0, 0.0], dt=0.1)
    return jilc.Problem(plant, 2 * _move(50), limits=jilc.Limits(u_min=0)), None


@_listed
def piezo() -> Case:
    """Nanopositioning, hysteretic: a Prandtl-Ishlinskii sum of play operators before a lag. Volts to µm."""
    widths, weights = np.array([0.0, 5, 12, 25]), np.array([0.12, 0.04, 0.03, 0.02])

    def update(t: Array, x: Array, u: Array, p: Any) -> Array:
        play = jnp.clip(x[1:], u - widths, u + widths)
        return jnp.concatenate([(0.5 * x[0] + 0.5 * jnp.sum(weights * play))[None], play])

    reference = 15 * _bump(80) * np.sin(np.linspace(0, 4 * np.pi, 81))
    return jilc.Problem(jilc.StateSpace(update, _first, np.zeros(5)), reference), jilc.Disturbance(noise=2e-3)


@_listed
def shaking_frame() -> Case:
    """Structures, hysteretic: a Bouc-Wen oscillator, from newtons to metres."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        position, speed, z = x
        yielding = 5e4 * speed - 1e3 * (0.8 * jnp.abs(speed) * z - 1.1 * speed * jnp.abs(z))
        return jnp.array([speed, (u - 10 * speed - 5e4 * position - z) / 2, yielding])

    reference = 7e-4 * _bump(75) * np.sin(np.linspace(0, 4 * np.pi, 76))
    return jilc.Problem(jilc.ODE(rhs, _first, np.zeros(3), dt=1 / 750, substeps=4), reference), None


@_listed
def ship() -> Case:
    """Marine, integrating: Nomoto's model with Norrbin's cubic damping, from the rudder to the heading."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        return jnp.array([x[1], (0.185 * u - x[1] - 30 * x[1] ** 3) / 107])

    plant = jilc.ODE(rhs, _first, [0.0, 0.0], dt=5.0, substeps=2)
    return jilc.Problem(plant, 0.5 * _move(60)), jilc.Disturbance(noise=2e-4)


@_listed
def flexible_drive() -> Case:
    """Robotics, integrating, of relative degree four: a motor turns a load through a spring."""
    motor, load, spring = 0.01, 0.02, 8.0
    den = np.polysub(np.polymul([motor, 0.05, spring], [load, 0.02, spring]), [spring**2])
    return jilc.Problem(jilc.from_lti(([spring], den), dt=0.02), _move(70)), None


@_listed
def van_de_vusse() -> Case:
    """Chemistry, non-minimum-phase: the dilution rate of a stirred tank sets an intermediate product."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        b, a = x
        return jnp.array([50 * a - 100 * b - u * b, u * (10 - a) - 50 * a - 10 * a**2])

    rate = 240 / 7
    rest = 150 / (100 + rate)
    plant = jilc.ODE(rhs, _first, [rest, 3.0], dt=0.002, substeps=2)
    return jilc.Problem(plant, rest - 0.15 * _bump(80), u0=rate), jilc.Disturbance(noise=1e-4)


@_listed
def boost_converter() -> Case:
    """Power electronics, non-minimum-phase and far from zero: the averaged model, from duty to volts."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        volts, amps = x
        return jnp.array([((1 - u) * amps - volts / 10) / 2e-4, (12 - (1 - u) * volts) / 5e-4])

    plant = jilc.ODE(rhs, _first, [24.0, 4.8], dt=1e-4, substeps=2)
    return jilc.Problem(plant, 24 + 4 * _bump(80), u0=0.5, limits=jilc.Limits(0, 0.9, rest=0.5)), None


@_listed
def water_turbine() -> Case:
    """Hydropower, non-minimum-phase: (1 - s)/(1 + s/2) behind the gate's servo."""
    plant = jilc.from_lti(([-1, 1], np.polymul([0.5, 1], [0.3, 1])), dt=0.25)
    return jilc.Problem(plant, 0.1 * _move(60)), jilc.Disturbance(noise=1e-4)


@_listed
def feed_axis() -> Case:
    """Machine tools, with friction: a mass under a PD loop, with Stribeck's curve and a Coulomb jump."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        dry = (10 + 5 * jnp.exp(-((x[1] / 0.01) ** 2))) * jnp.sign(x[1])
        return jnp.array([x[1], (u - dry - 40 * x[1]) / 20])

    plant, loop = jilc.ODE(rhs, _first, [0.0, 0.0], dt=0.01), jilc.Feedback.pid(8e3, kd=500, dt=0.01)
    return jilc.Problem(plant, 0.05 * _bump(80), feedback=loop), jilc.Disturbance(noise=1e-6)


@_listed
def lugre_slide() -> Case:
    """Tribology, with friction and stiff: the speed of a mass on LuGre bristles."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        speed, bristle = x
        bending = speed - 1e4 * jnp.abs(speed) * bristle / (1 + 0.5 * jnp.exp(-((speed / 0.01) ** 2)))
        return jnp.array([u - 1e4 * bristle - 100 * bending - 0.4 * speed, bending])

    plant = jilc.ODE(rhs, _first, [0.0, 0.0], dt=0.01, substeps=16)
    return jilc.Problem(plant, 0.1 * np.sin(np.linspace(0, 2 * np.pi, 61))), None


@_listed
def wafer() -> Case:
    """Semiconductors, far from zero: lamps heat a wafer that radiates, from 900 K."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        return (u - 2.5e-9 * (x**4 - 300.0**4) - 0.3 * (x - 300)) / 40

    holding = 2.5e-9 * (900.0**4 - 300.0**4) + 180
    problem = jilc.Problem(
        jilc.ODE(rhs, _first, [900.0], dt=0.25, substeps=2), 900 + 400 * _move(60), holding
    )
    return problem, jilc.Disturbance(noise=0.1, delta=0.1)


@_listed
def glucose() -> Case:
    """Medicine, of negative gain and relative degree three: Bergman's minimal model, insulin to glucose."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        sugar, action, insulin = x
        meal = 4 * jnp.exp(-(((t - 90) / 30) ** 2))
        change = meal - 0.028 * (sugar - 110) - action * sugar
        return jnp.array([change, 1.3e-5 * insulin - 0.025 * action, u / 12 - 0.093 * insulin])

    plant = jilc.ODE(rhs, _first, [110.0, 0.0, 0.0], dt=5.0, substeps=2)
    return jilc.Problem(plant, 110 + 20 * _bump(48)), jilc.Disturbance(noise=0.2)


@_listed
def neutralisation() -> Case:
    """Water treatment, with a gain that varies widely: base flows into a buffered acid, and sets its pH."""

    def acidity(t: Array, x: Array, p: Any) -> Array:
        return 7 + jnp.arcsinh(x[0] / 2e-4) / np.log(10)

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        return (u * (0.05 - x) - (0.01 + x)) / 5

    plant = jilc.ODE(rhs, acidity, [-0.01], dt=0.25, substeps=2)
    return jilc.Problem(plant, 5 + 2.5 * _move(60)), None


@_listed
def levitation() -> Case:
    """Magnetic bearings, unstable: a ball hangs under a coil, held by a PD loop. Amperes to metres."""

    def rhs(t: Array, x: Array, u: Array, p: Any) -> Array:
        return jnp.array([x[1], 9.81 - 9.81 * (0.01 * u / x[0]) ** 2])

    plant, loop = (
        jilc.ODE(rhs, _first, [0.01, 0.0], dt=2e-3, substeps=2),
        jilc.Feedback.pid(-400, kd=-5, dt=2e-3),
    )
    return jilc.Problem(plant, 0.01 + 0.002 * _bump(80), 1.0, feedback=loop), jilc.Disturbance(noise=1e-7)


@_listed
def hydraulic_ram() -> Case:
    """Hydraulics, integrating: a valve with an overlap, which is a dead zone, after a transport delay."""

    def update(t: Array, x: Array, u: Array, p: Any) -> Array:
        return x + 2e-3 * (u - jnp.clip(u, -0.8, 0.8))

    plant = jilc.Delayed(jilc.StateSpace(update, _first, [0.0], dt=0.02), 2)
    return jilc.Problem(plant, 0.2 * _move(60)), jilc.Disturbance(noise=2e-5)
