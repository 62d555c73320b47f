"""The warnings that a fit carries."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jilc.fitting.data.preparation import slowness
from jilc.fitting.data.records import outputs, rms
from jilc.fitting.data.selection import MOST_FITTED
from jilc.fitting.findings import POOR, Gain, OutputFindings, Runs
from jilc.fitting.models.general import fitted_model_in, used_inputs
from jilc.fitting.nonlinear.solver import Solution
from jilc.fitting.result import CONTRARY, OPEN, RUNS_AWAY, Fit
from jilc.fitting.shapes import Series, Signals
from jilc.fitting.validation.choice import SLIGHTLY, Choice
from jilc.fitting.validation.nonlinearity import WHITE
from jilc.fitting.validation.prediction import free_run
from jilc.fitting.validation.split import Split
from jilc.fitting.validation.uncertainty import Spread
from jilc.plants.base import Plant

_OTHER_LAWS = "NormOptimalILC and FrequencyILC use the whole response, and do not need it."
_NEGLIGIBLE = 2e-3
"""The share of the output's spread below which errors are not compared."""
_IN_STEP, _REORDERED = 0.03, 8
_SLACK = {"nonlinear": 0.1, "polynomial": 0.04}
"""The share of the fitted range by which a model holds past it. A polynomial's error grows fastest."""


class Part(NamedTuple):
    """Outputs that were fitted together, and the data that they were fitted to.

    Attributes:
        first: the fit that `held_out` scores. It is the chosen one, unless that is a refit.
    """

    choice: Choice
    split: Split
    first: Solution
    fitted: list[Runs]
    held_out: list[Runs]
    spread: Spread

    @property
    def kind(self) -> str:
        model = fitted_model_in(self.spread.members[0])
        return "own" if model is None else model.structures[0].layout.kind


def percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def diagnose(
    fit: Fit, parts: Sequence[Part], members: Sequence[Plant], split: Split, unchecked: bool
) -> list[str]:
    """`members` are the plausible models, with the fit first."""
    elsewhere, names = functools.cache(lambda: _under_new_inputs(members, split)), fit.plant.channels.outputs
    reach = functools.cache(lambda: np.concatenate([free_run(members[0], u) for u in _same_spectrum(split)]))
    about: dict[str, list[str]] = {}
    away = split.runaways(members[0])  # In closed loop, each output's model has held only in its own loop.
    for i, part in enumerate(each for each in parts for _ in each.fitted):
        found = fit._findings.outputs[i]
        errors = [_runaway(part)] * (away[i] or found.runs_away) + _errors(found, part.choice)
        if not errors and len(members) > 1 and split.controller is None:
            errors = _elsewhere(found, elsewhere()[..., i])
            if not errors and part.kind in _SLACK:
                errors = _beyond(np.append(elsewhere()[0, :, i], reach()[:, i]), part)
        for message in (*errors, *_drift(found, part.choice), *_gain(found.gain, part.choice), *_model(part)):
            about.setdefault(message, []).append(names[i])
    messages = [
        *["Too little data is left to hold any out, so the model is unchecked. Log more."] * unchecked,
        *(f"{', '.join(which)}: " * (len(names) > 1) + message for message, which in about.items()),
        *(_parameters(fit) if parts[0].kind == "own" else _inputs(members[0], split)),
    ]
    if messages and (slow := slowness(split.kept)) > 300 and len(split.kept[0].y) > 20 * slow:
        messages.append(
            f"The log may be oversampled. Try decimate={slow // 30:.0f} (--decimate), if the machine "
            "can run that slowly."
        )
    return messages


def _runaway(part: Part) -> str:
    if part.split.controller is not None:
        return f"{RUNS_AWAY}: it is unstable under the controller. Fit your own plant, with its equations."
    return (
        f"{RUNS_AWAY}. If a controller ran during the log, give it as feedback. Otherwise choose another "
        "model or order, or log for longer."
    )


def _drift(found: OutputFindings, choice: Choice) -> list[str]:
    return [
        f"The output drifts by {choice.drift:.3g} over the log, or {percent(choice.drift / found.spread)} of "
        "its standard deviation, and no input explains it. The model has the level of the log's start, and "
        "its errors leave the drift out. To fit the log as it is, pass drift=False (--no-drift)."
    ] * bool(choice.drift)


def _errors(found: OutputFindings, choice: Choice) -> list[str]:
    messages, held_out, poor = [], found.validation_rmse, found.relative_error > POOR
    if poor:
        error, where = max((found.rmse, "the fitted records"), (held_out or 0, "held-out data"))
        whole = "output's standard deviation" if found.tracking_error is None else "loop's tracking error"
        messages.append(
            f"The fit is poor: its free-run error on {where} is {error:.3g}, or "
            f"{error / found.scale:.0%} of the {whole}. Check the columns and the delay, or log more "
            "varied data."
        )
    if held_out is None:
        return messages
    if choice.refitted:
        messages.append(
            "The held-out data differ from the rest, so the model was fitted again to all of them. The "
            f"held-out error ({held_out:.3g}) is that of the first fit. To check this one, log another run "
            "for validation."
        )
    elif not poor and held_out > max(5 * found.rmse, 0.1 * found.scale):
        messages.append(
            f"The error on held-out data ({held_out:.3g}) is far above that on the fitted records "
            f"({found.rmse:.3g}). Trust the model only near those, or log more varied data."
        )
    elif found.rmse > max(1.5 * held_out, _NEGLIGIBLE * found.scale):
        messages.append(
            f"The held-out data are easier than the rest, so their error ({held_out:.3g}) flatters the "
            f"model. Expect {found.rmse:.3g} or more."
        )
    if choice.arx_error < SLIGHTLY**2 * choice.option.error:
        messages.append(
            f'A plain linear model has a held-out error of only {choice.arx_error:.3g}. Use model="auto".'
        )
    return messages


def _longest_input(split: Split) -> Signals:
    u = max((record.u for record in split.checks + split.kept), key=len)
    return u[: max(MOST_FITTED // u.shape[1], 2000)]


def _same_spectrum(split: Split) -> Iterator[Signals]:
    """The logged values in other orders that keep their spectrum, and so can build up a resonance."""
    u, rng = _longest_input(split), np.random.default_rng(0)
    spectrum = np.fft.rfft(u, axis=0)
    for _ in range(_REORDERED):
        turned = np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random((len(spectrum), 1))), len(u), axis=0)
        yield np.take_along_axis(np.sort(u, axis=0), turned.argsort(axis=0).argsort(axis=0), axis=0)


def _under_new_inputs(members: Sequence[Plant], split: Split) -> Float[np.ndarray, "members T outputs"]:
    """Inputs of the logged kind: backwards, mirrored, and with their pieces in another order."""
    u = _longest_input(split)
    pieces = np.array_split(u, max(2, min(len(u) // 20, 50)))
    orders = (np.random.default_rng(seed).permutation(len(pieces)) for seed in range(3))
    shuffled = [np.concatenate([pieces[i] for i in order]) for order in orders]
    inputs = [np.roll(u[::-1], len(u) // 3, axis=0), u.min(axis=0) + u.max(axis=0) - u, *shuffled]
    return np.array([np.concatenate([free_run(plant, u) for u in inputs]) for plant in members])


def _elsewhere(found: OutputFindings, runs: Float[np.ndarray, "members T"]) -> list[str]:
    """How far the plausible models part under new inputs."""
    apart = float(np.quantile([min(rms(other - runs[0]), 1e100) for other in runs[1:]], 0.75))
    if apart <= max(found.validation_rmse or found.rmse, _NEGLIGIBLE * found.scale):
        return []
    return [
        f"Under a new input of the logged kind, the plausible models differ by {apart:.3g}, which is more "
        "than the error that was measured. Expect that much, or log longer and more varied data."
    ]


def _beyond(reached: Series, part: Part) -> list[str]:
    """Models that were fitted to the same data tend to agree outside them, and to be wrong together."""
    fitted = outputs(part.split.kept)
    slack = _SLACK[part.kind] * np.ptp(fitted)
    if fitted.min() - slack <= reached.min() and reached.max() <= fitted.max() + slack:
        return []
    return [
        f"New inputs of the logged kind can take the output past the fitted range, {fitted.min():.4g} to "
        f"{fitted.max():.4g}. The model is a guess there. If the task goes that far, log larger moves."
    ]


def _gain(gain: Gain | None, choice: Choice) -> list[str]:
    assert gain is not None
    if gain.least <= 0 <= gain.greatest:
        return [
            f"The model's input gain ranges from {gain.least:.3g} to {gain.greatest:.3g}, so it vanishes or "
            "changes sign, which breaches assumption (A1). If the plant's does not, log an input with faster "
            f"changes, sample more slowly, or give a longer delay. {_OTHER_LAWS}"
        ]
    if "contrary" in choice.option.flaws:
        return [
            f"The input gain, {gain.typical:.3g} ± {percent(gain.doubt)}, {CONTRARY}. "
            "Either the machine starts the wrong way, or the data mislead, as they do if a "
            "controller ran during the log and is not given as feedback. Algorithm 1 fails on such a gain. "
            + _OTHER_LAWS
        ]
    if gain.doubt > OPEN:
        return [
            f"The data leave the input gain open: {gain.typical:.3g} ± {gain.doubt:.0%}. Algorithm 1 "
            "depends on it, and the spread of models covers a factor of two at most. Log an input with "
            f"faster changes, or use another law: {_OTHER_LAWS}"
        ]
    return []


def _model(part: Part) -> list[str]:
    open_loop, flaws = part.split.controller is None, part.choice.option.flaws
    if "unstable" in flaws:
        pole = np.abs(np.linalg.eigvals(part.spread.members[0].params["A"])).max()
        return [
            f"The model is unstable, with a pole of size {pole:.4g}. If the plant is not, log for longer."
        ]
    if part.kind == "mass" and open_loop and part.spread.noise[0].colour > WHITE:
        return [
            "The model misses some force, and without a controller that adds up in the position. Under a new "
            "input, expect several times the error that was measured."
        ]
    said = {
        "restless": "With a constant input the model never comes to rest. If the machine does, log that too.",
        "wild": "The model runs away under inputs that are like the logged ones. Log more varied data.",
    }
    return [message for flaw, message in said.items() if flaw in flaws]


def _parameters(fit: Fit) -> list[str]:
    entries = fit._parameters().items()
    loose = [name for name, x in entries if np.max(x["std"]) > 0.2 * np.abs(x["value"]).max()]
    message = f"The data do not fix {', '.join(loose)} to within 20%."
    return [f"{message} Fit fewer parameters, or log more varied data."] if loose else []


def _inputs(model: Plant, split: Split) -> list[str]:
    messages, used = [], used_inputs(model)
    if idle := [name for j, name in enumerate(model.channels.inputs) if j not in used]:
        messages.append(
            f"The data show no effect of {', '.join(idle)} on any output, so the model has none. Check the "
            "column and the actuator, or log larger moves."
        )
    moves = np.concatenate([np.diff(u, axis=0) for u, _ in split.uncut or split.kept])
    sizes = np.linalg.svd(moves / (np.linalg.norm(moves, axis=0) + 1e-300), compute_uv=False)
    if sizes[-1] < _IN_STEP * sizes[0]:
        messages.append(
            "The inputs move nearly in step, so the data hardly show what each does alone. "
            "Add separate noise to each."
        )
    return messages
