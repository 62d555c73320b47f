"""The warnings that a fit carries."""

import numpy as np

from jilc.fitting.model import general_model_in
from jilc.fitting.result import Fit


def diagnose(fit: Fit) -> list[str]:
    return [*_errors(fit), *_gain(fit), *_model(fit)]


def _errors(fit: Fit) -> list[str]:
    size, held_out = fit._findings.outputs.std(), fit.validation_rmse
    if fit.poor:
        error, where = max((fit.rmse, "the fitted records"), (held_out or 0, "held-out data"))
        return [
            f"The fit is poor: its free-run error on {where} is {error:.3g}, or {error / size:.0%} of the "
            "output's standard deviation. Check the columns and the delay, or log more varied data."
        ]
    if held_out is not None and held_out > max(5 * fit.rmse, 0.1 * size):
        return [
            f"The error on held-out data ({held_out:.3g}) is far above that on the fitted records "
            f"({fit.rmse:.3g}). Trust the model only near those, or log more varied data."
        ]
    return []


def _gain(fit: Fit) -> list[str]:
    gain = fit._findings.gain
    if gain.least <= 0 <= gain.greatest:
        return [
            f"The model's input gain ranges from {gain.least:.3g} to {gain.greatest:.3g}, so it vanishes or "
            "changes sign, which breaches assumption (A1). If the plant's does not, log an input with faster "
            "changes, sample more slowly, or give a longer delay."
        ]
    if gain.doubt > 0.25:
        return [
            f"The data leave the input gain open: {gain.typical:.3g} ± {gain.doubt:.0%}. Algorithm 1 "
            "depends on it, and the spread of models covers a factor of two at most. Log an input with "
            "faster changes."
        ]
    return []


def _model(fit: Fit) -> list[str]:
    model = general_model_in(fit.plant)
    if model is None:
        loose = [
            name
            for name, entry in fit._parameters().items()
            if np.any(np.array(entry["std"]) > 0.2 * np.abs(entry["value"]).max())
        ]
        message = f"The data do not fix {', '.join(loose)} to within 20%."
        return [f"{message} Fit fewer parameters, or log more varied data."] if loose else []
    if "W_in" not in model.params:
        pole = np.abs(np.linalg.eigvals(model.params["A"])).max()
        if pole ** max(len(trace.measured) for trace in fit._findings.fitted) > 2:
            return [
                f"The model is unstable, with a pole of size {pole:.4g}. If the plant is not, log for longer."
            ]
    return []
