"""Estimate a frequency response, and its uncertainty, from a logged experiment."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jilc.checks import count, real
from jilc.errors import InputError
from jilc.fitting.linear.periodic import distortion, excited
from jilc.plants.channels import Channels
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
            On several axes they have a column for each channel, and the response is [frequencies, outputs,
            inputs]. Excite all inputs at once, with independent noise.
        excitation: for the open plant from a log in closed loop: the signal that was injected, with `u` the
            plant's whole input. Without it, noise that goes round the loop biases the estimate.
        segment: the length of a segment. A longer one resolves more, and averages less. By default, about
            an eighth of the log.
        period: the period in samples of a repeated excitation, such as a multisine. The estimate then has no
            leakage. It has only the lines that were excited, and its uncertainty includes the machine's
            distortion. The first period is left out, for its transient.

    Examples:
        >>> u = np.random.default_rng(0).normal(size=4000)
        >>> found = jilc.estimate_frf(u, np.append(0, 2 * u), dt=0.01)
        >>> bool(np.allclose(np.abs(found.response), 2, rtol=0.01))
        True
    """
    u, y = (real(name, x, (1, 2)) for name, x in (("u", u), ("y", y)))
    drive, dt = (
        u if excitation is None else real("excitation", excitation, (1, 2)),
        float(real("dt", dt, sign="positive")),
    )
    if len(y) - len(u) not in (0, 1) or drive.shape != u.shape:
        raise InputError(
            "u, y and any excitation must have one length, except that y may have one more sample."
        )
    signals, m = np.column_stack([drive, u, y[: len(u)]]).T, u[0].size
    channels = Channels.of(m, y[0].size)
    if period is not None and m > 1:
        raise InputError(
            "Periods that repeat cannot tell several inputs apart. Excite with noise, and leave period out."
        )
    if period is not None and segment is not None:
        raise InputError("A period sets the segment too. Give one of the two.")
    if period is None:
        length = count("segment", max(len(u) // (8 * m), 32) if segment is None else segment, 32)
        needed, overlap = (2 + m) * length + 1, 1.1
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
        pieces = signals[:, length : len(u) // length * length].reshape(len(signals), -1, length)
    # Each is [frequencies, channels, segments], in units of its own spread.
    sizes = np.where(signals.std(axis=1) > 0, signals.std(axis=1), 1)
    spectra = np.moveaxis(
        np.fft.rfft(pieces / sizes[:, None, None])[..., (low := 1 if period else 2) :], -1, 0
    )
    R, U, Y = np.split(spectra, [m, 2 * m], axis=1)
    with np.errstate(all="ignore"):
        adjoint = R.conj().swapaxes(1, 2)
        solver, power = adjoint @ np.linalg.pinv(U @ adjoint), np.linalg.eigvalsh(R @ adjoint)[:, 0]
        response = Y @ solver
        scatter = overlap * np.sum(np.abs(Y - response @ U) ** 2, axis=2, keepdims=True) / (R.shape[2] - m)
        variance = scatter * np.sum(np.abs(solver) ** 2, axis=1, keepdims=True)
        driven = excited(R[:, 0]) if period else power > 1e-12 * power.max()
        if period and driven.sum() >= _FEWEST:
            applied = U[:, 0].mean(axis=1)
            left = np.transpose([distortion(applied, output, driven) for output in Y.mean(axis=2).T])
            variance[driven] = np.maximum(
                variance[driven], (left / np.abs(applied[driven, None]) ** 2)[..., None]
            )
        shares = 2 * np.sqrt(variance) / np.abs(response)
    # A weak path is always uncertain, so a frequency counts if each output has one that is not.
    kept = (shares < _USELESS).any(axis=2).all(axis=1) & driven
    response = response * (sizes[2 * m :, None] / sizes[None, m : 2 * m])
    response, shares = (
        x.reshape(len(x), *channels.y_shape, *channels.u_shape) for x in (response, np.fmin(shares, 1))
    )
    if kept.sum() < max(_FEWEST, 0 if period else 0.02 * len(kept)):
        raise InputError(
            "The output hardly follows the input at any frequency. Excite the machine with more noise or a "
            "multisine, log for longer, and check which column is which."
        )
    return FrequencyResponse(np.fft.rfftfreq(length, dt)[low:][kept], response[kept], shares[kept])
