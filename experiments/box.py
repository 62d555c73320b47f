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
