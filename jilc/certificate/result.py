"""What `certify` returns, and how it reads."""

import dataclasses
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jilc.certificate.assumptions import Gap, Loop, lasting, unproven
from jilc.certificate.proof import Proof
from jilc.certificate.rehearsal import Rehearsal
from jilc.certificate.slopes import Region
from jilc.errors import InputError
from jilc.symbols import legible

OUT_OF_REACH = {"a moderate input", "a limit within reach"}
_OF_NO_USE = {*OUT_OF_REACH, "a limit that tracks"}

_PERIODIC = "On a periodic task jilc gives evidence, and no guarantee."

_SOURCES = {
    "declared": "declared, and not refuted near the trials",
    "confirmed": "declared, and confirmed by the proof",
    "proved": "proved from the plant's code",
    "sampled": "sampled with autodiff, so the true bound may be larger",
    "enforced": "enforced by the cap theta_max",
    "observed": "observed in simulation, so another run may exceed it",
    "formula": "from the paper's formula",
}


class Curve(NamedTuple):
    """|Q·(1 - L·H)| at each frequency. Without a sampling time, those are shares of the Nyquist frequency."""

    frequencies: np.ndarray
    gains: np.ndarray
    in_hertz: bool

    @property
    def unit(self) -> str:
        return "Hz" if self.in_hertz else "× Nyquist"

    def bands_above(self, level: float) -> tuple[tuple[float, float], ...]:
        edges = np.flatnonzero(np.diff(np.pad(self.gains > level, 1).astype(int))).reshape(-1, 2)
        return tuple((float(self.frequencies[a]), float(self.frequencies[b - 1])) for a, b in edges)


@dataclass(frozen=True, repr=False)
class Certificate:
    """The verdict on a learner. `print` it for the reasons. Fields of another test are None.

    Attributes:
        test: "condition 19" for Algorithm 1, "lifted", "periodic" or "frequency" for a fixed linear law, or
            "none".
        holds: whether the test is passed, with the bounds that were used.
        applies: whether the theory covers this loop. A filter or a jump in the plant ends that, and so
            does a failed rehearsal.
        guaranteed: whether it holds, and every assumption is established. If it holds and applies
            without this, it is evidence.
        proved: whether (19) is guaranteed by bounds that are proved from the plant's code, so that none is
            taken on trust. The tests of linear laws are computed in floating point, and never set it.
        proof: for (19), the `bounds` that were proved and any `box` that they are limited to, or else the
            `fault` that stopped the proof.
        notes: what limits the verdict.
        gamma_margin: γ₁ + γ₂ - Σᵢ₌₃ γᵢ, at the step where it is least. It must be positive.
        lam_margin: λ - (γ₁² + γ₁γ₂)·β_f·β_θ̂, at the step where it is least. It must be positive.
        lam, beta_f, beta_theta: the values at that step.
        beta_f_source: "declared", "proved" or "sampled".
        beta_theta_source: "enforced", "observed" or "formula".
        spectral_radius: of the map from one trial's input to the next. Below 1, learning converges.
            It is None if rounding leaves it open.
        max_singular_value: of that map. Below 1, the input converges monotonically.
        limit_error: the RMS error at the map's fixed point, with no disturbance.
        peak_growth: the largest RMS error on the way there, as a multiple of the first.
        region: where the plant's slopes were measured.
        unmet: the names of the assumptions that are not established. `notes` explains each.
        frequency_gain, worst_frequency: the peak of |Q·(1 - L·H)|, and where it lies.
        failing_bands: the lowest and highest frequency of each band in which it is above 1.
        curve: its `frequencies` and `gains`. They are in hertz if the plant has a sampling time.
        rehearsal: long disturbed runs: whether they `passed`, or their `fault`; how many `samples` and
            `trials` there were; and the `amplification` of noise.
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
    limit_error: float | None = None
    peak_growth: float | None = None
    region: Region | None = None
    unmet: tuple[str, ...] = ()
    frequency_gain: float | None = None
    worst_frequency: float | None = None
    failing_bands: tuple[tuple[float, float], ...] | None = None
    curve: Curve | None = dataclasses.field(default=None, compare=False)
    rehearsal: Rehearsal | None = dataclasses.field(default=None, compare=False)
    proved: bool = False
    proof: Proof | None = dataclasses.field(default=None, compare=False)

    @property
    def verdict(self) -> str:
        """The outcome in a few words, such as "met, and guaranteed"."""
        failed = self.rehearsal is not None and not self.rehearsal.passed
        if self.test == "none":
            return "no test applies" + ", and it fails in rehearsal" * failed
        if not self.holds:
            return "not met"
        useless = not self.applies and _OF_NO_USE.intersection(self.unmet)
        if useless and not (self.rehearsal and self.rehearsal.tracks):
            return "met, but it never tracks"
        if failed or useless:
            return "met, but it fails in rehearsal" if failed else "met, but it may not last"
        if not self.applies:
            return "met, but the theory does not apply"
        return "met, and guaranteed" if self.guaranteed else "met, as evidence only"

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        fields = {name: value for name, value in self._figures().items() if value is not None}
        fields |= {"region": self.region._asdict()} if self.region else {}
        fields |= {"rehearsal": self.rehearsal.summary()} if self.rehearsal else {}
        fields |= {"proof": self.proof.summary()} if self.proof else {}
        return {"verdict": self.verdict} | fields

    def plot(self, ax: Any = None) -> Any:
        """Draw the frequency test, with the bands in which it fails, and return the axes."""
        from jilc.plots.frequency import draw_frequency_test

        if self.curve is None:
            raise InputError(
                'Only the frequency test has a plot. Certify a linear law with test="frequency".'
            )
        return draw_frequency_test(self.curve, self.failing_bands or (), self.verdict, ax)

    def _figures(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.compare}

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in self._figures().items())
        return legible(f"Certificate({', '.join(fields)})", sys.stdout)

    def __str__(self) -> str:
        lines = [f"Certificate: {self.verdict}."]
        if self.lam is not None and self.lam_margin is not None:
            source = "confirmed" if self.proof and self.proof.confirms else self.beta_f_source
            lines = [
                f"Condition (19): {self.verdict}.",
                f"  γ₁ + γ₂ > γ₃ + ... + γₘ       margin {self.gamma_margin:.3g}",
                f"  λ > (γ₁² + γ₁γ₂)·β_f·β_θ̂      margin {self.lam_margin:.3g} "
                f"({self.lam:.4g} against {self.lam - self.lam_margin:.4g})",
                f"  β_f = {self.beta_f:.4g}: {_SOURCES[str(source)]}",
                f"  β_θ̂ = {self.beta_theta:.4g}: {_SOURCES[str(self.beta_theta_source)]}",
            ]
        if self.proof is not None and self.proof.bounds is not None:
            lines.append(f"  {self.proof}")
        if self.region is not None and not self.proved:
            lines.append(f"  Slopes were sampled along the trials and near them: {self.region}.")
        if self.max_singular_value is not None:
            known = self.spectral_radius
            radius = "left open by rounding" if known is None else _near_one(known)
            lines = [
                f"Lifted convergence test: {self.verdict}.",
                f"  spectral radius {radius} (converges below 1)",
                f"  largest singular value {_near_one(self.max_singular_value)} (monotone below 1)",
            ]
        if self.test == "periodic" and self.spectral_radius is not None:
            lines = [
                f"Periodic convergence test: {self.verdict}.",
                f"  spectral radius {_near_one(self.spectral_radius)} of input and state (converges below 1)",
            ]
        if self.curve is not None and self.frequency_gain is not None:
            unit, bands = self.curve.unit, self.failing_bands or ()
            lines = [
                f"Frequency-domain convergence test: {self.verdict}.",
                f"  |Q·(1 - L·H)| peaks at {_near_one(self.frequency_gain)}, at {self.worst_frequency:.4g} "
                f"{unit} (converges below 1)",
            ]
            listed = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in bands[:4])
            more = f", and in {len(bands) - 4} more bands" * (len(bands) > 4)
            lines += [f"  It is above 1 from {listed} {unit}{more}."] * bool(bands)
        if self.proved:
            lines[0] += " It is proved: no bound is taken on trust."
        if self.limit_error is not None:
            lines.append(f"  RMS error at the limit {self.limit_error:.3g}")
        if self.peak_growth is not None:
            lines.append(f"  peak error on the way {self.peak_growth:.3g} times the first")
        if self.rehearsal is not None:
            lines.append(f"  {self.rehearsal}")
        return legible("\n".join(lines + [f"  {note}" for note in self.notes]), sys.stdout)


def _near_one(value: float) -> str:
    if 1e-12 < abs(value - 1) < 1e-4:
        return f"1 {'+' if value > 1 else '-'} {abs(value - 1):.2g}"
    return f"{value:.6g}"


def verdict_on(
    test: str,
    holds: bool,
    gaps: list[Gap],
    loop: Loop,
    notes: tuple[str, ...],
    proves: Any = False,
    **figures: Any,
) -> Certificate:
    """The one place that grants a guarantee: the test is passed, and no assumption is left open."""
    gaps = gaps + unproven("trials that start afresh", loop.problem.periodic and _PERIODIC)
    applies = not any(gap.broken for gap in gaps)
    bounded = lasting(loop.disturbance) if holds and applies else None
    said = tuple(note for note in (*(gap.reason for gap in gaps), bounded, *notes) if note)
    unmet = tuple(gap.name for gap in gaps)
    guaranteed = holds and not gaps
    proved = guaranteed and bool(proves)
    return Certificate(test, holds, applies, guaranteed, said, unmet=unmet, proved=proved, **figures)
