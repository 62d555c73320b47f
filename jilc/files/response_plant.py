"""A plant from frequency response files, as a spec or a command names them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.plants.measured import Measured, from_frf
from jilc.signals.reading import table_options
from jilc.signals.response_file import FrequencyResponse, read_frf


def measured_plant(
    paths: Sequence[PathLike],
    *,
    dt: float | None = None,
    loop: str | None = None,
    frf_columns: str | None = None,
    uncertainty: Any = None,
    reading: dict[str, Any] | None = None,
    **fitting: Any,
) -> tuple[Measured, FrequencyResponse]:
    """The plant, and the data. A given `uncertainty` replaces that of the files."""
    if dt is None or not paths:
        raise InputError("A frequency response needs its file, and the machine's sampling time dt (--dt).")
    if loop is None:
        raise InputError(
            'Say what was measured, with loop (--loop): "open" for the plant alone, or "closed" for the '
            "response from the feedforward input to the output with the controller running."
        )
    each = [read_frf(path, frf_columns, **table_options(reading or {})[0]) for path in paths]
    hertz = each[0].hertz
    for path, other in zip(paths, each, strict=True):
        if other.hertz.shape != hertz.shape or not np.allclose(other.hertz, hertz, rtol=1e-4, atol=0):
            raise InputError(f"{path} has other frequencies than {paths[0]}. Measure them on one grid.")
    shares = [one.uncertainty for one in each if one.uncertainty is not None]
    uncertainty = np.max(shares, axis=0) if uncertainty is None and shares else uncertainty
    data = FrequencyResponse(hertz, np.vstack([one.response for one in each]), uncertainty)
    return from_frf(hertz, data.response, dt, loop=loop, uncertainty=uncertainty, **fitting), data
