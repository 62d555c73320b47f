"""Say what makes a plant hard to learn, in the plant's own terms."""

import numpy as np
import scipy

from jilc.certificate.continuity import finds_a_jump
from jilc.simulation.analysis.lifted import plant_input
from jilc.tuner.request import Request

_GROWS = 30.0
_WIDELY = 3.0
_SLOW = 10.0
_SHOWN = 500
_JUMPS = "The plant jumps, as with dry friction, so a small change of input can have a large effect."


def causes(request: Request, uses_19: bool) -> list[str]:
    """Each thing about the plant that stands in the way, the gravest first."""
    facts, slopes = request.surveyed.facts, request.slopes
    if facts.axes is not None:
        return _on_several_axes(request)
    if facts.is_long:  # The first part of the response shows all that matters here.
        G = np.tril(scipy.linalg.toeplitz(facts.response[facts.delay :][:_SHOWN]))
    else:
        G = facts.models[-1][facts.delay :, : facts.horizon]
    jumps = finds_a_jump(request.problem, request.disturbance, slopes)
    with np.errstate(all="ignore"):
        found = [
            slopes.integration,
            _unstable(G),
            _unstable_zero(G),
            slopes.breach,
            _saturation(request),
            _varying_gain(request),
            _relative_degree(G, facts.peak_gain),
            _JUMPS if jumps else None,
            _loose_bound(request) if uses_19 else None,
        ]
    return [cause for cause in found if cause]


def _on_several_axes(request: Request) -> list[str]:
    facts, slopes, (p, m) = request.surveyed.facts, request.slopes, request.problem.channels.counts
    response, lags = facts.scaling.scaled(facts.response[facts.delay :]), facts.scaling.lags
    fewer = (
        f"The plant has {request.problem.channels}, so it cannot follow every reference. Weigh the outputs."
    )
    sizes = (
        np.linalg.svd(response.sum(axis=0), compute_uv=False),
        np.linalg.svd(facts.scaling.scaled(facts.gains), compute_uv=False),
    )
    alike = min(each[0] / max(each[-1], 1e-300) for each in sizes)
    coupled = (
        f"The inputs move the outputs in nearly the same way: one direction is {alike:.3g} times weaker "
        "than another."
    )
    late = (
        "At first the inputs move the outputs in fewer directions than there are axes: some blend of them "
        "acts only later, or never. A law must look ahead to use it."
    )
    singular = sizes[1][-1] < 1e-6 * sizes[1][0]
    jumps = finds_a_jump(request.problem, request.disturbance, slopes)
    with np.errstate(all="ignore"):
        # The path of each output's own input, as if that axis were alone.
        paths = (
            response[wait:, i, j][:_SHOWN]
            for i, (j, wait) in enumerate(zip(lags.partners, lags.waits, strict=True))
        )
        own = [np.tril(scipy.linalg.toeplitz(path)) for path in paths]
        each = [
            f"For {name}: {cause}"
            for name, G in zip(request.problem.channels.outputs, own, strict=True)
            if (
                cause := _unstable(G) or _unstable_zero(G) or _relative_degree(G, float(np.linalg.norm(G, 2)))
            )
        ]
    found = [
        slopes.integration,
        fewer * (p > m),
        *each,
        slopes.breach,
        _saturation(request),
        late if singular else coupled * bool(alike > _GROWS),
        _JUMPS * jumps,
    ]
    return [cause for cause in found if cause]


def _growth(response: np.ndarray) -> float | None:
    """The factor per sample, if a response grows exponentially. An integrator's grows only as a power."""
    sizes = np.maximum.accumulate(np.abs(response[np.isfinite(response)]))
    half, quarter = len(sizes) // 2, len(sizes) // 4
    if quarter < 1 or not sizes[quarter]:
        return None
    later, earlier = np.log(sizes[-1] / sizes[half]), np.log(sizes[half] / sizes[quarter])
    grows = sizes[-1] > _GROWS * sizes[quarter] and later > 1.3 * earlier
    return float(np.exp(later / (len(sizes) - 1 - half))) if grows else None


def _unstable(G: np.ndarray) -> str | None:
    if (rate := _growth(G[:, 0])) is None:
        return None
    return (
        f"The plant is unstable on this task: a change grows {rate:.3g}-fold in each sample. Learning "
        "cannot stabilise it, so it needs feedback first."
    )


def _unstable_zero(G: np.ndarray) -> str | None:
    if not np.diagonal(G).all():
        return None
    inverse = scipy.linalg.solve_triangular(G, np.eye(1, len(G))[0], lower=True, check_finite=False)
    inverse = inverse[np.logical_and.accumulate(np.abs(inverse) < 1e300)]
    rate = _growth(inverse)
    if rate is None:
        return None
    signs = np.sign(inverse[len(inverse) // 2 :])
    place = {1: f"near z = {rate:.3g}", -1: f"near z = {-rate:.3g}"}.get(np.mean(signs[1:] * signs[:-1]))
    return (
        f"The plant has an unstable zero, {place or f'of size {rate:.3g}'}: it is non-minimum-phase. The "
        "input that tracks it sample by sample grows without bound, so a law must look ahead."
    )


def _saturation(request: Request) -> str | None:
    u = np.asarray(plant_input(request.problem, request.surveyed.tracking_input))
    for peak, most in np.broadcast(np.abs(u).max(axis=0), request.goal.peak_input):
        if peak > most:
            return f"Tracking takes an input of about {peak:.3g}, and peak_input is {most:.3g}."
    return (
        f"The input is at its limits for {_held(request):.0%} of the trial." if saturates(request) else None
    )


def saturates(request: Request) -> bool:
    return _held(request) > 0.1


def _held(request: Request) -> float:
    """The share of the tracking trial in which the input is at a limit."""
    if (limits := request.problem.limits) is None:
        return 0.0
    u = np.asarray(plant_input(request.problem, request.surveyed.tracking_input))
    rest = np.clip(limits.rest, limits.u_min, limits.u_max) + np.zeros(u[:1].shape)
    steps = np.abs(np.diff(u, axis=0, prepend=rest.astype(u.dtype)))
    held = (u <= limits.u_min) | (u >= limits.u_max) | (steps >= limits.rate * (1 - 1e-6))
    return float(np.max(np.mean(held, axis=0)))


def _varying_gain(request: Request) -> str | None:
    slopes = request.slopes
    low, high = sorted((abs(slopes.gain_min), abs(slopes.gain_max)))
    if slopes.breach or high < _WIDELY * low:
        return None
    return (
        f"The input gain varies widely, from {slopes.gain_min:.3g} to {slopes.gain_max:.3g}. A step that is "
        f"safe where it is highest is {high / low:.3g} times too small where it is lowest."
    )


def _relative_degree(G: np.ndarray, peak_gain: float) -> str | None:
    """Behind a hold, the second sample of a response is 2^r - 1 times the first, for relative degree r."""
    first = float(np.median(np.abs(np.diagonal(G))))
    if len(G) < 2 or not 0 < _SLOW * first < peak_gain:
        return None
    degree = round(float(np.log2(1 + np.median(np.abs(np.diagonal(G, -1))) / first)))
    kind = f"has a high relative degree, about {degree}" if degree > 1 else "is slow beside its sampling time"
    return (
        f"The plant {kind}: an input's first effect is only 1/{peak_gain / first:.0f} of its largest gain. A "
        "law that acts on that first effect must take small steps, or overshoots later in the trial."
    )


def _loose_bound(request: Request) -> str | None:
    size = request.slopes.gain_size
    if request.beta_f < 2 * size:
        return None
    bound = request.beta_f
    return f"The declared bound, {bound:.3g}, is {bound / size:.3g} times the largest gain found."
