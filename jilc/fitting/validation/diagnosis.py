"""The warnings that a fit carries."""

from typing import NamedTuple

import jax
import numpy as np

from jilc.fitting.data.preparation import slowness
from jilc.fitting.data.records import MOST_FITTED, outputs, rms
from jilc.fitting.models.general import general_model_in
from jilc.fitting.result import CONTRARY, OPEN, Fit
from jilc.fitting.validation.choice import SLIGHTLY, WHITE, Choice
from jilc.fitting.validation.prediction import free_run
from jilc.fitting.validation.split import Split

_OTHER_LAWS = "NormOptimalILC and FrequencyILC use the whole response, and do not need it."
_NEGLIGIBLE = 2e-3
"""The share of the output's spread below which errors are not compared."""


class Evidence(NamedTuple):
    choice: Choice
    split: Split
    unchecked: bool


def percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def diagnose(fit: Fit, evidence: Evidence) -> list[str]:
    errors = _errors(fit, evidence) or _elsewhere(fit, evidence.split)
    found = [*errors, *_gain(fit, evidence), *_model(fit, evidence)]
    if found and (slow := slowness(evidence.split.kept)) > 300 and len(evidence.split.kept[0].y) > 20 * slow:
        found.append(
            f"The log may be oversampled. Try decimate={slow // 30:.0f} (--decimate), if the machine "
            "can run that slowly."
        )
    return found


def _errors(fit: Fit, evidence: Evidence) -> list[str]:
    found, held_out, choice = fit._findings, fit.validation_rmse, evidence.choice
    messages = [
        "Too little data is left to hold any out, so the model is unchecked. Log more."
    ] * evidence.unchecked
    if fit.poor:
        error, where = max((fit.rmse, "the fitted records"), (held_out or 0, "held-out data"))
        whole = "output's standard deviation" if found.loop is None else "loop's tracking error"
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
    elif not fit.poor and held_out > max(5 * fit.rmse, 0.1 * found.scale):
        messages.append(
            f"The error on held-out data ({held_out:.3g}) is far above that on the fitted records "
            f"({fit.rmse:.3g}). Trust the model only near those, or log more varied data."
        )
    elif fit.rmse > max(1.5 * held_out, _NEGLIGIBLE * found.scale):
        messages.append(
            f"The held-out data are easier than the rest, so their error ({held_out:.3g}) flatters the "
            f"model. Expect {fit.rmse:.3g} or more."
        )
    if choice.arx_error < SLIGHTLY**2 * choice.option.error:
        messages.append(
            f'A plain linear model has a held-out error of only {choice.arx_error:.3g}. Use model="auto".'
        )
    return messages


def _rearranged(u: np.ndarray) -> np.ndarray:
    """New inputs of the same kind: backwards, mirrored, and with its pieces in another order."""
    pieces = np.array_split(u, max(2, min(len(u) // 20, 50)))
    orders = (np.random.default_rng(seed).permutation(len(pieces)) for seed in range(3))
    shuffled = [np.concatenate([pieces[i] for i in order]) for order in orders]
    return np.array([np.roll(u[::-1], len(u) // 3), u.min() + u.max() - u, *shuffled])


def _elsewhere(fit: Fit, split: Split) -> list[str]:
    """How far the plausible models part under an input like the logged one."""
    models, (u, _) = fit.disturbance.models, max(split.checks + split.kept, key=lambda record: len(record.u))
    if models is None or split.controller is not None:
        return []
    inputs = _rearranged(u[:MOST_FITTED])
    members = (
        fit.plant.with_params(jax.tree.map(lambda x, i=i: x[i], models))
        for i in range(1, len(jax.tree.leaves(models)[0]))
    )
    nominal, *others = (
        np.concatenate([free_run(plant, u) for u in inputs]) for plant in (fit.plant, *members)
    )
    apart = float(np.quantile([min(rms(other - nominal), 1e100) for other in others], 0.75))
    if apart <= max(fit.validation_rmse or fit.rmse, _NEGLIGIBLE * fit._findings.scale):
        return _beyond(fit, nominal, outputs(split.kept))
    return [
        f"Under a new input of the logged kind, the plausible models differ by {apart:.3g}, which is more "
        "than the error that was measured. Expect that much, or log longer and more varied data."
    ]


def _beyond(fit: Fit, reached: np.ndarray, fitted: np.ndarray) -> list[str]:
    """Networks that were fitted to the same data tend to agree outside them, and to be wrong together."""
    model, slack = general_model_in(fit.plant), 0.1 * np.ptp(fitted)
    inside = fitted.min() - slack <= reached.min() and reached.max() <= fitted.max() + slack
    if inside or model is None or model.kind != "nonlinear":
        return []
    return [
        f"New inputs of the logged kind can take the output past the fitted range, {fitted.min():.4g} to "
        f"{fitted.max():.4g}. The model is a guess there. If the task goes that far, log larger moves."
    ]


def _gain(fit: Fit, evidence: Evidence) -> list[str]:
    gain = fit._findings.gain
    if gain.least <= 0 <= gain.greatest:
        return [
            f"The model's input gain ranges from {gain.least:.3g} to {gain.greatest:.3g}, so it vanishes or "
            "changes sign, which breaches assumption (A1). If the plant's does not, log an input with faster "
            f"changes, sample more slowly, or give a longer delay. {_OTHER_LAWS}"
        ]
    if "contrary" in evidence.choice.option.flaws:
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


def _model(fit: Fit, evidence: Evidence) -> list[str]:
    model, flaws = general_model_in(fit.plant), evidence.choice.option.flaws
    if model is None:
        loose = [
            name
            for name, entry in fit._parameters().items()
            if np.any(np.array(entry["std"]) > 0.2 * np.abs(entry["value"]).max())
        ]
        message = f"The data do not fix {', '.join(loose)} to within 20%."
        return [f"{message} Fit fewer parameters, or log more varied data."] if loose else []
    if model.kind == "linear" and evidence.split.controller is None:
        pole = np.abs(np.linalg.eigvals(model.params["A"])).max()
        if np.log(pole + 1e-300) * max(len(record.y) for record in evidence.split.kept) > np.log(2):
            return [
                f"The model is unstable, with a pole of size {pole:.4g}. If the plant is not, log for longer."
            ]
    if model.kind == "mass" and evidence.split.controller is None and (fit.disturbance.colour or 0) > WHITE:
        return [
            "The model misses some force, and without a controller that adds up in the position. Under a new "
            "input, expect several times the error that was measured."
        ]
    said = {
        "restless": "With a constant input the model never comes to rest. If the machine does, log that too.",
        "wild": "The model runs away under inputs that are like the logged ones. Log more varied data.",
    }
    return [message for flaw, message in said.items() if flaw in flaws]
