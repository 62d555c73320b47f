"""What `certify` returns, and how it reads."""

import dataclasses
from dataclasses import dataclass
from typing import Any

_SOURCES = {
    "declared": "declared, and not refuted by sampling",
    "sampled": "sampled with autodiff, so the true bound may be larger",
    "enforced": "enforced by the cap theta_max",
    "observed": "observed in simulation, so another run may exceed it",
    "formula": "from the paper's formula",
}


@dataclass(frozen=True)
class Certificate:
    """The verdict on a learner. `print` it for the reasons. Fields of another test are None.

    Attributes:
        test: "condition 19" for Algorithm 1, "lifted" for a fixed linear law, or "none".
        holds: whether the test is passed, with the bounds that were used.
        applies: whether the theory covers this loop. A filter or saturation, for one, ends that.
        guaranteed: whether it holds, applies, and rests only on declared and enforced bounds.
            If it holds without this, it is evidence.
        notes: what limits the verdict.
        gamma_margin: γ₁ + γ₂ - Σᵢ₌₃ γᵢ, at the step where it is least. It must be positive.
        lam_margin: λ - (γ₁² + γ₁γ₂)·β_f·β_θ̂, at the step where it is least. It must be positive.
        lam, beta_f, beta_theta: the values at that step.
        beta_f_source: "declared" or "sampled".
        beta_theta_source: "enforced", "observed" or "formula".
        spectral_radius: of the map from one trial's input to the next. Below 1, learning converges.
        max_singular_value: of that map. Below 1, the input converges monotonically.
    """

    test: str
    holds: bool
    applies: bool
    guaranteed: bool
    notes: tuple[str, ...]
    gamma_margin: float | None = None
    lam_margin: float | None = None
    lam: float | None = None
    beta_f: float | None = None
    beta_f_source: str | None = None
    beta_theta: float | None = None
    beta_theta_source: str | None = None
    spectral_radius: float | None = None
    max_singular_value: float | None = None

    @property
    def verdict(self) -> str:
        if self.test == "none":
            return "no test applies"
        if not self.holds:
            return "not met"
        if not self.applies:
            return "met, but the theory does not apply"
        return "met, and guaranteed" if self.guaranteed else "met, as evidence only"

    def summary(self) -> dict[str, Any]:
        fields = {name: value for name, value in dataclasses.asdict(self).items() if value is not None}
        return {"verdict": self.verdict} | fields

    def __str__(self) -> str:
        lines = [f"Certificate: {self.verdict}."]
        if self.lam is not None and self.lam_margin is not None:
            lines = [
                f"Condition (19): {self.verdict}.",
                f"  γ₁ + γ₂ > γ₃ + ... + γₘ       margin {self.gamma_margin:.3g}",
                f"  λ > (γ₁² + γ₁γ₂)·β_f·β_θ̂      margin {self.lam_margin:.3g} "
                f"({self.lam:.4g} against {self.lam - self.lam_margin:.4g})",
                f"  β_f = {self.beta_f:.4g}: {_SOURCES[str(self.beta_f_source)]}",
                f"  β_θ̂ = {self.beta_theta:.4g}: {_SOURCES[str(self.beta_theta_source)]}",
            ]
        if self.spectral_radius is not None:
            lines = [
                f"Lifted convergence test: {self.verdict}.",
                f"  spectral radius {self.spectral_radius:.6g} (converges below 1)",
                f"  largest singular value {self.max_singular_value:.6g} (monotone below 1)",
            ]
        return "\n".join(lines + [f"  {note}" for note in self.notes])
