"""A plant from frequency response files, as a spec or a command names them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError, warn
from jilc.plants.frf.measured import Measured, from_frf
from jilc.signals.reading import table_options
from jilc.signals.response_file import FrequencyResponse, read_frf


def measured_plant(paths: Sequence[PathLike], **options: Any) -> tuple[Measured, FrequencyResponse]:
    """The plant, and the data. Each file holds one or more responses of the same path."""
    hertz, each, fitting = _read(paths, **options)
    shares = [one.uncertainty for one in each if one.uncertainty is not None]
    uncertainty = fitting.pop("uncertainty", np.max(shares, axis=0) if shares else None)
    data = FrequencyResponse(hertz, np.vstack([one.response for one in each]), uncertainty)
    return from_frf(hertz, data.response, uncertainty=uncertainty, **fitting), data


def measured_grid(grid: Sequence[Sequence[PathLike | None]], **options: Any) -> tuple[Any, FrequencyResponse]:
    """Of several axes, from a file for each path, [output][input]. None is no path."""
    if len({len(row) for row in grid}) > 1:
        raise InputError(
            'Each row of responses needs an entry for each input. Write "" for a path that is zero.'
        )
    places = {(i, j): path for i, row in enumerate(grid) for j, path in enumerate(row) if path is not None}
    hertz, each, fitting = _read(list(places.values()), **options)
    rows = [np.atleast_2d(one.response) for one in each]
    if len(counts := {len(own) for own in rows}) > 1:
        raise InputError(f"The files hold {sorted(counts)} responses. Give every path the same number.")
    response = np.zeros((len(rows[0]), len(hertz), len(grid), len(grid[0])), complex)
    shares = np.zeros(response.shape[1:])
    for (i, j), one, own in zip(places, each, rows, strict=True):
        response[..., i, j], shares[:, i, j] = own, 0 if one.uncertainty is None else one.uncertainty
    data = FrequencyResponse(hertz, response, fitting.pop("uncertainty", shares))
    return from_frf(hertz, response, uncertainty=data.uncertainty, **fitting), data


def _read(
    paths: Sequence[PathLike],
    frf_columns: str | None = None,
    reading: dict[str, Any] | None = None,
    **fitting: Any,
) -> tuple[np.ndarray, list[FrequencyResponse], dict[str, Any]]:
    """The shared frequencies, each file, and the options of `from_frf`.

    A given uncertainty replaces the files'.
    """
    if "dt" not in fitting or not paths:
        raise InputError("A frequency response needs its file, and the machine's sampling time dt (--dt).")
    if "loop" not in fitting:
        raise InputError(
            'Say what was measured, with loop (--loop): "open" for the plant alone, or "closed" for the '
            "response from the feedforward input to the output with the controller running."
        )
    each = [read_frf(path, frf_columns, **table_options(reading or {})[0]) for path in paths]
    fewest = min(range(len(each)), key=lambda index: len(each[index].hertz))
    hertz = each[fewest].hertz
    for index, (path, other) in enumerate(zip(paths, each, strict=True)):
        # A sweep that was stopped has some of the others' frequencies.
        rows = np.arange(len(hertz)) + (
            np.abs(other.hertz - hertz[0]).argmin() if len(other.hertz) > len(hertz) else 0
        )
        if rows[-1] >= len(other.hertz) or not np.allclose(other.hertz[rows], hertz, rtol=1e-4, atol=0):
            raise InputError(f"{path} has other frequencies than {paths[fewest]}. Measure them on one grid.")
        if len(other.hertz) > len(hertz):
            warn(f"{path}: only the {len(hertz)} frequencies that {paths[fewest]} has too are used.")
        shares = None if other.uncertainty is None else other.uncertainty[rows]
        each[index] = FrequencyResponse(other.hertz[rows], other.response[..., rows], shares)
    return each[0].hertz, each, fitting
