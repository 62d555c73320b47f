"""The search space of the baseline tuners: a unit box in logarithms, in which (19) holds by construction."""

import numpy as np
from baselines import Parameters


class Box:
    """Its rows are λ over its bound, γ₂/γ₁, γ₃/γ₁, μ₁, μ₂ and the cap. The ranges are the tuner's."""

    def __init__(
        self, beta_f: float, gain: float, input_scale: float, epsilon: float, steps: int = 0
    ) -> None:
        energy, gain = input_scale**2, abs(gain)
        low = [1.001, 1e-3, 1e-3, 1e-6 * energy, 1e-9 * energy, max(gain / 10**1.5, epsilon)]
        high = [1e3, 1e2, 1e2, 1e4 * energy, 10 * energy, gain * 10**1.5]
        self.low, self.high = np.log(low)[:, None], np.log(high)[:, None]
        self.beta_f, self.steps = beta_f, steps

    def point(self, p: Parameters) -> np.ndarray:
        g1, g2, g3 = p["gamma"]
        ratio = p["lam"] / (g1 * (g1 + g2) * self.beta_f * p["theta_max"])
        values = np.log([ratio, g2 / g1, g3 / g1, p["mu1"], p["mu2"], p["theta_max"]])[:, None]
        return np.repeat(np.clip((values - self.low) / (self.high - self.low), 0, 1), self.steps or 1)

    def parameters(self, point: np.ndarray) -> Parameters:
        """It takes arrays of NumPy or of JAX."""
        xp = point.__array_namespace__()
        values = xp.exp(self.low + point.reshape(6, -1) * (self.high - self.low))
        ratio, second, third, mu1, mu2, cap = values if self.steps else values[:, 0]
        gamma = xp.stack([xp.ones_like(second), second, xp.minimum(third, 0.999 * (1 + second))])
        gamma = gamma / gamma.sum(axis=0)
        lam = ratio * gamma[0] * (gamma[0] + gamma[1]) * self.beta_f * cap
        return {"lam": lam, "gamma": gamma, "mu1": mu1, "mu2": mu2, "theta_max": cap}


class Annealed:
    """A box with annealing: all the factors that jilc tunes, or a ramp with only a beginning and a rate."""

    LIMIT = 100.0

    def __init__(self, box: Box, trials: int, horizon: int, ramp: bool) -> None:
        self.box, self.trials, self.horizon, self.ramp = box, trials, horizon, ramp

    def point(self, p: Parameters) -> np.ndarray:
        factors = np.append(np.zeros(self.trials), np.full(self.horizon * (1 + self.trials), 0.5))
        return np.append(self.box.point(p), [0.75, 0.5] if self.ramp else factors)

    def parameters(self, point: np.ndarray) -> Parameters:
        xp, x, reach = point.__array_namespace__(), point[6:], np.log(self.LIMIT)
        if self.ramp:
            since = xp.maximum(xp.arange(1, self.trials + 1) - x[0] * self.trials, 0)
            factors = 1 + 10 ** (4 * x[1] - 2) * since
        else:
            trial, step, cell = xp.split(x, [self.trials, self.trials + self.horizon])
            factors = xp.exp(
                reach * (trial[:, None] + step - 0.5 + (cell.reshape(self.trials, -1) - 0.5) / 2)
            )
        # Unlike `clip`, this keeps the slope at a wall.
        factors = xp.where(factors < 1, 1, xp.where(factors > self.LIMIT, self.LIMIT, factors))
        return self.box.parameters(point[:6]) | {"anneal": factors}
