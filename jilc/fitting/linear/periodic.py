"""What a periodic experiment shows besides its response: which lines were excited, and the distortion."""

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

_FEWEST, _NEIGHBOURS, _ORDER = 8, 15, 2


def excited(drive: Complex[np.ndarray, "lines periods"]) -> Bool[np.ndarray, " lines"]:
    """A measured input has more lines than were asked for, since the actuator and any loop distort it.

    Those are weaker, and scatter in size. Wanted ones follow a smooth curve, or stand clear of the rest.
    """
    size = np.abs(drive.mean(axis=1))
    noise = np.sqrt(scipy.ndimage.uniform_filter1d(drive.var(axis=1, ddof=1), 9).clip(0) / drive.shape[1])
    lines = np.flatnonzero((size > 4 * noise) & (size > 1e-4 * size.max()))
    found = np.zeros(len(size), bool)
    if len(lines) < _FEWEST:
        return found
    level = np.log(size[lines])
    smooth, ranked = _smooth(lines, level), np.sort(level)[::-1]
    gaps = np.flatnonzero(-np.diff(ranked)[_FEWEST - 1 : -_FEWEST] > np.log(2))
    if len(gaps):
        least = ranked[gaps[0] + _FEWEST - 1]
    elif np.sum(size[lines[smooth]] ** 2) > np.sum(size[lines] ** 2) / 2:
        least = np.interp(lines, lines[smooth], level[smooth]) - np.log(2.5)
    else:  # It is noise that repeats, and every line of some strength was meant.
        least = ranked[0] - np.log(100)
    found[lines[smooth | (level >= least)]] = True
    return found


def _smooth(
    lines: Int[np.ndarray, " lines"], level: Float[np.ndarray, " lines"]
) -> Bool[np.ndarray, " lines"]:
    """The lines in runs that are too smooth for chance. Dips, as between odd lines, are skipped.

    A short run must be all but straight. A long and evenly spaced one may carry some distortion.
    """
    peaks = np.flatnonzero(level > scipy.ndimage.grey_closing(level, 7, mode="nearest") - np.log(2.5))
    found, steps = np.zeros(len(level), bool), np.diff(level[peaks])
    if len(peaks) >= _FEWEST:
        straight = sliding_window_view(np.diff(steps) ** 2, _FEWEST - 2).mean(axis=1) < 0.02**2
        found[peaks] = np.convolve(straight, np.ones(_FEWEST)) > 0
    if len(peaks) > _NEIGHBOURS:
        calm = sliding_window_view(steps**2, _NEIGHBOURS).mean(axis=1) < 0.2**2
        even = np.ptp(sliding_window_view(np.diff(lines[peaks]), _NEIGHBOURS), axis=1) == 0
        found[peaks] |= np.convolve(calm & even, np.ones(_NEIGHBOURS + 1)) > 0
    return found


def distortion(
    u: Complex[np.ndarray, " lines"], y: Complex[np.ndarray, " lines"], driven: Bool[np.ndarray, " lines"]
) -> Float[np.ndarray, " driven"]:
    """The variance of what the output has at each driven line, and no linear system explains.

    Distortion repeats with the input, so averaging periods neither shows nor lessens it. It is read off
    the nearest idle lines that the same harmonics reach or, without enough of them, off the response's
    scatter about a local rational model.
    """
    lines = np.flatnonzero(driven)
    response = y[lines] / u[lines]
    count = min(_NEIGHBOURS, len(lines))
    near = np.clip(np.arange(len(lines)) - count // 2, 0, len(lines) - count)[:, None] + np.arange(count)
    variance = _scatter(lines, near, u[lines], y[lines])
    reached = np.arange(lines[0], lines[-1], np.gcd.reduce(np.diff(lines)))
    if len(idle := reached[~driven[reached]]) >= _FEWEST:
        left = np.abs(y[idle] - np.interp(idle, lines, response) * u[idle]) ** 2
        nearest = np.clip(np.searchsorted(idle, lines) - _FEWEST // 2, 0, len(idle) - _FEWEST)
        around = (idle[nearest] >= lines[near[:, 0]]) & (idle[nearest + _FEWEST - 1] <= lines[near[:, -1]])
        variance = np.where(around, sliding_window_view(left, _FEWEST).mean(axis=1)[nearest], variance)
    return variance


def _scatter(
    lines: Int[np.ndarray, " driven"],
    near: Int[np.ndarray, "driven neighbours"],
    u: Complex[np.ndarray, " driven"],
    y: Complex[np.ndarray, " driven"],
) -> Float[np.ndarray, " driven"]:
    """Around each line, fit y·D = u·N with short polynomials, which can follow a resonance."""
    response, spacing = y / u, np.diff(lines)
    closest = spacing == spacing.min()
    delay = np.median(np.angle(response[1:] * response[:-1].conj())[closest]) / spacing.min()
    y = y * np.exp(-1j * delay * lines)
    offsets = lines[near] - lines[near].mean(axis=1, keepdims=True)
    powers = (offsets / np.abs(offsets).max(axis=1, keepdims=True))[..., None] ** np.arange(_ORDER + 1)
    terms = np.concatenate([u[near, None] * powers, -y[near, None] * powers[..., 1:]], axis=2)
    scales = np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
    fitted = np.linalg.pinv(terms / scales) @ y[near, None] / scales.swapaxes(1, 2)
    misses = np.abs(y[near, None] - terms @ fitted)[..., 0] ** 2
    denominators = np.abs(1 + powers[..., 1:] @ fitted[:, _ORDER + 1 :])[..., 0] ** 2
    return misses.sum(axis=1) / denominators.mean(axis=1) / (near.shape[1] - terms.shape[2])
