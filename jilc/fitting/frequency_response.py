"""Estimate a frequency response, and its uncertainty, from a logged experiment."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jilc.checks import count, real
from jilc.errors import InputError
from jilc.signals.response_file import FrequencyResponse

_USELESS, _FEWEST = 0.5, 8


def estimate_frf(
    u: ArrayLike,
    y: ArrayLike,
    dt: float,
    *,
    excitation: ArrayLike | None = None,
    segment: int | None = None,
    period: int | None = None,
) -> FrequencyResponse:
    """The response from `u` to `y`, by averaging spectra over segments of the log.

    The uncertainty is two standard deviations. Frequencies at which it passes 50% are left out.

    Args:
        u, y: the input and the output, with u(t) and y(t) at the same index. `y` may have one more sample.
        excitation: for the open plant from a log in closed loop: the signal that was injected, with `u` the
            plant's whole input. Without it, noise that goes round the loop biases the estimate.
        segment: the length of a segment. A longer one resolves more, and averages less. By default, about
            an eighth of the log.
        period: the period in samples of a repeated excitation, such as a multisine. The estimate then has no
            leakage. The first period is left out, for its transient.

    Examples:
        >>> u = np.random.default_rng(0).normal(size=4000)
        >>> found = jilc.estimate_frf(u, np.append(0, 2 * u), dt=0.01)
        >>> bool(np.allclose(np.abs(found.response), 2, rtol=0.01))
        True
    """
    u, y, dt = real("u", u, (1,)), real("y", y, (1,)), float(real("dt", dt, sign="positive"))
    drive = u if excitation is None else real("excitation", excitation, (1,))
    if len(y) - len(u) not in (0, 1) or len(drive) != len(u):
        raise InputError(
            "u, y and any excitation must have one length, except that y may have one more sample."
        )
    signals = np.stack([drive, u, y[: len(u)]])
    if period is not None and segment is not None:
        raise InputError("A period sets the segment too. Give one of the two.")
    if period is None:
        length = count("segment", max(len(u) // 8, 32) if segment is None else segment, 32)
        needed, overlap = 3 * length + 1, 1.1
    else:
        length = count("period", period, 16)
        needed, overlap = 4 * length, 1.0
    if len(u) < needed:
        raise InputError(
            f"The log has {len(u)} samples, but that takes {needed}. Log more, or shorten the segment."
        )
    if period is None:
        # Differences remove offsets and drift, and keep an integrator's slow motion from leaking upwards.
        pieces = sliding_window_view(np.diff(signals), length, axis=1)[:, :: length // 2] * np.hanning(length)
    else:
        pieces = signals[:, length : len(u) // length * length].reshape(3, -1, length)
    R, U, Y = np.fft.rfft(pieces)[..., (low := 1 if period else 2) :]
    with np.errstate(all="ignore"):
        power, shared = np.sum(np.abs(R) ** 2, axis=0), np.sum(U * R.conj(), axis=0)
        response = np.sum(Y * R.conj(), axis=0) / shared
        scatter = overlap * np.sum(np.abs(Y - response * U) ** 2, axis=0) / (len(R) - 1)
        shares = 2 * np.sqrt(scatter * power) / np.abs(shared * response)
    kept = (shares < _USELESS) & (power > (1e-4 if period else 1e-12) * power.max())
    if kept.sum() < max(_FEWEST, 0 if period else 0.02 * len(kept)):
        raise InputError(
            "The output hardly follows the input at any frequency. Excite the machine with more noise or a "
            "multisine, log for longer, and check which column is which."
        )
    return FrequencyResponse(np.fft.rfftfreq(length, dt)[low:][kept], response[kept], shares[kept])
