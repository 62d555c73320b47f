"""Read a linear system in any of its usual forms. A form that could mean two systems is never guessed at."""

from typing import Any

import numpy as np

from jilc.checks import is_traced, real
from jilc.errors import InputError, warn
from jilc.plants.base import as_sampling_time
from jilc.plants.linear.system_grid import joined, realisation, without_hidden_growth
from jilc.plants.linear.systems import Coefficients, Matrices, narrowed

_AS_ZEROS_AND_POLES = "If it is (zeros, poles, gain), pass scipy.signal.ZerosPolesGain(zeros, poles, gain)."
_UNSPECIFIED = object()


def read_system(system: Any, dt: float | None) -> tuple[Coefficients, bool, float | None]:
    """The coefficients, whether the system is continuous, and the sampling time."""
    dt = as_sampling_time(dt)
    parts, own_dt = _parts(system, dt)
    grid = _transfer_functions(*parts) if len(parts) == 2 else None
    if grid is not None:
        entries = [[realisation(**each) if each else None for each in row] for row in grid]
        coefficients = joined(entries)._asdict()
    else:
        coefficients = _transfer_function(*parts) if len(parts) == 2 else _state_space(*parts)
    static = _is_static(coefficients)
    if own_dt is _UNSPECIFIED:
        own_dt = True if static else _time_base(dt)
    if own_dt is None or (own_dt is not True and own_dt == 0):
        if dt is None and not static:
            raise InputError("A continuous system needs a sampling time: pass dt, in seconds.")
        return _reduced(coefficients, True) if grid else coefficients, not static, dt
    if own_dt is not True:
        own_dt = float(real("dt", own_dt, sign="positive"))
        if dt is not None and not _same(dt, own_dt):
            raise InputError(f"The system is sampled at {own_dt:g} s, but dt is {dt:g}. Leave dt out.")
        dt = own_dt
    if "num" in coefficients and not is_traced(coefficients):
        coefficients["num"] = _without_residue(coefficients["num"], coefficients["den"])
    return _reduced(coefficients, False) if grid else coefficients, False, dt


def labels_of(system: Any) -> tuple[list[str] | None, list[str] | None]:
    """The names of a python-control system's inputs and outputs, unless they are its defaults."""
    inputs, outputs = (getattr(system, f"{side}_labels", None) for side in ("input", "output"))
    named = [
        names if names and not any(x.endswith(f"[{i}]") for i, x in enumerate(names)) else None
        for names in (inputs, outputs)
    ]
    return (None, None) if set(named[0] or ()) & set(named[1] or ()) else (named[0], named[1])


def _is_static(coefficients: Coefficients) -> bool:
    if "den" in coefficients:
        return coefficients["den"].size == 1
    B = coefficients["B"]
    return B.ndim == 2 and not is_traced(B) and not B.any()


def _reduced(coefficients: Coefficients, continuous: bool) -> Coefficients:
    return without_hidden_growth(Matrices(**coefficients), continuous)._asdict()


def _transfer_functions(num: Any, den: Any) -> list[list[Coefficients | None]] | None:
    """Those of several axes, [output][input]. None if there is only one."""

    def depth(value: Any) -> int:
        nested = isinstance(value, list | tuple) or np.ndim(value) > 0
        return 1 + depth(value[0]) if nested and len(value) else 0

    if depth(num) == 2 and depth(den) == 1 and len(num) > 1:  # SciPy's form for one input.
        num, den = [[row] for row in num], [[den]] * len(num)
    if depth(num) < 3 or (len(num), len(num[0])) == (1, 1):
        return None
    if is_traced(num, den):
        raise InputError("Transfer functions of several axes cannot be traced. Give (A, B, C, D).")
    den = [[den] * len(num[0])] * len(num) if depth(den) == 1 else den
    if depth(den) != 3 or len(den) != len(num) or {len(row) for row in (*num, *den)} != {len(num[0])}:
        raise InputError("On several axes, num and den need a polynomial for each output and each input.")
    return [
        [
            _transfer_function(a, b) if real("num", a, (0, 1)).any() else None
            for a, b in zip(*rows, strict=True)
        ]
        for rows in zip(num, den, strict=True)
    ]


def _time_base(dt: float | None) -> bool | None:
    """python-control samples a system with dt=None as a continuous one, and simulates it as a discrete."""
    warn(
        "The system has dt=None, which leaves open whether it is continuous or discrete. It is read as "
        + ("discrete, since no dt was passed" if dt is None else f"continuous, and sampled at {dt:g} s")
        + ". To be sure, build it with dt=0 if it is continuous, or with its sampling time."
    )
    return True if dt is None else None


def _parts(system: Any, dt: float | None) -> tuple[tuple[Any, ...], Any]:
    """(num, den) or (A, B, C, D), and the system's own dt."""
    if isinstance(system, tuple | list) and 2 <= len(system) <= 5:
        return _from_tuple(tuple(system), dt)
    own_dt = getattr(system, "dt", None)
    own_dt = _UNSPECIFIED if own_dt is None and hasattr(system, "ninputs") else own_dt
    if hasattr(system, "A") and hasattr(system, "dt"):
        return (system.A, system.B, system.C, system.D), own_dt
    # Asking a transfer function for its poles would convert it.
    if hasattr(system, "num") and (hasattr(system, "ninputs") or hasattr(system, "to_tf")):
        return (system.num, system.den), own_dt
    if hasattr(system, "poles") and hasattr(system, "gain"):
        return _multiplied_out(system.zeros, system.poles, system.gain), own_dt
    if isinstance(system, int | float) or getattr(system, "shape", None) == ():
        return (system, 1.0), True
    if len(getattr(system, "shape", ())) == 2:
        return ([], [], [], system), True
    raise InputError(
        f"Cannot read a {type(system).__name__} as a linear system. Pass one from python-control or "
        "scipy.signal, or a tuple (num, den) or (A, B, C, D), with dt as a last entry if it is discrete."
    )


def _from_tuple(system: tuple[Any, ...], dt: float | None) -> tuple[tuple[Any, ...], Any]:
    if len(system) in (3, 4) and not is_traced(system) and _is_zeros_and_poles(system, dt):
        return _multiplied_out(*system[:3]), system[3] if len(system) == 4 else None
    return (system[:-1], system[-1]) if len(system) % 2 else (system, None)


def _is_zeros_and_poles(system: tuple[Any, ...], dt: float | None) -> bool:
    """(z, p, k) has the shapes of (num, den, dt), and (z, p, k, dt) can have those of (A, B, C, D)."""
    try:
        zeros, poles, *numbers = arrays = [np.asarray(part) for part in system]
    except ValueError:
        return False
    if any(array.dtype.kind not in "iufc" for array in arrays):
        return False
    if zeros.ndim > 1 or poles.ndim != 1 or any(number.ndim for number in numbers):
        return False
    if not zeros.size or np.iscomplexobj(zeros) or np.iscomplexobj(poles):
        return True
    agrees = dt is None or _same(dt, numbers[-1])
    if len(system) == 4:
        return zeros.size > 1 or poles.size > 1 or agrees
    if numbers[0] <= 0:
        return bool(numbers[0] < 0)
    read = f"A tuple of three is (num, den, dt), so this one is sampled at {numbers[0]:g} s"
    if not agrees:
        raise InputError(f"{read}, but dt is {dt:g}. {_AS_ZEROS_AND_POLES} Otherwise correct one of the two.")
    if np.all(poles <= 0) and poles.any():
        raise InputError(
            f"{read}, but den looks like poles. {_AS_ZEROS_AND_POLES} Otherwise negate num and den."
        )
    if poles.size and poles[0] != 1:
        warn(f"{read}. {_AS_ZEROS_AND_POLES} Otherwise divide num and den by den[0] to say so.")
    return False


def _multiplied_out(zeros: Any, poles: Any, gain: Any) -> tuple[np.ndarray, np.ndarray]:
    """As in SciPy, each output may have a row of zeros and a gain of its own."""
    rows, gains = np.atleast_2d(zeros), np.real_if_close(np.ravel(gain))
    if rows.ndim > 2 or (len(rows) != len(gains) and 1 not in (len(rows), len(gains))):
        raise InputError("Give a row of zeros for each output, and one gain or one for each output.")
    *num, den = (np.real_if_close(np.atleast_1d(np.poly(roots)), 1e6) for roots in (*rows, np.ravel(poles)))
    if any(map(np.iscomplexobj, (*num, den))):
        raise InputError("Complex zeros and poles must come in conjugate pairs. Add the missing ones.")
    scaled = gains[:, None] * np.array(num)
    return scaled if len(scaled) > 1 else scaled[0], den


def _same(dt: float, other: Any) -> bool:
    return bool(np.isclose(dt, other, rtol=1e-9, atol=0))


def _transfer_function(num: Any, den: Any) -> Coefficients:
    coefficients = {}
    for name, value in (("num", num), ("den", den)):
        polynomial = real(name, value, (0, 1, 2, 3))
        if polynomial.ndim > 1 and len(polynomial) > 1:
            raise InputError(
                f"{name} has {len(polynomial)} rows. On several axes, give num and den as [output][input]."
            )
        polynomial = polynomial.reshape(-1)
        coefficients[name] = polynomial if is_traced(polynomial) else np.trim_zeros(polynomial, "f")
        if not coefficients[name].size:
            raise InputError(f"{name} is zero. Give its coefficients, highest power first.")
    num, den = coefficients["num"], coefficients["den"]
    if num.size == den.size and not is_traced(num, den) and _is_residue_of_feedthrough(num, den):
        coefficients["num"] = num[1:]
    if coefficients["num"].size > den.size:
        raise InputError(
            "num has a higher degree than den, so the system is not causal. Add the missing poles."
        )
    return coefficients


def _is_residue_of_feedthrough(num: np.ndarray, den: np.ndarray) -> bool:
    """Whether the direct gain is rounding beside the gain at the frequency of the fastest pole."""
    speed = np.abs(np.roots(den)).max(initial=0) or 1.0
    terms = np.abs(num) / speed ** np.arange(len(num))
    return bool(terms[0] < 1e-12 * terms.max())


def _without_residue(num: np.ndarray, den: np.ndarray) -> np.ndarray:
    """Zero what a conversion from state space leaves of the leading coefficients that should be zero.

    They are differences of numbers the size of den's. A plant whose whole num is that small keeps it.
    """
    size = np.maximum.accumulate(np.abs(num))
    residue = (size[:-1] < 100 * np.finfo(float).eps * np.abs(den).max()) & (size[:-1] < 1e-3 * size[1:])
    return np.where(np.arange(len(num)) <= np.max(np.flatnonzero(residue), initial=-1), 0.0, num)


def _state_space(A: Any, B: Any, C: Any, D: Any) -> Coefficients:
    if all(getattr(part, "size", None) == 0 or (type(part) is list and not part) for part in (A, B, C)):
        if np.size(D) == 1:
            return _transfer_function(D, 1.0)
        D = real("D", D, (2,))  # One idle state gives a static gain its shapes.
        return {"A": np.zeros((1, 1)), "B": np.zeros((1, D.shape[1])), "C": np.zeros((len(D), 1)), "D": D}
    A, B, C, D = (real(name, value, (0, 1, 2)) for name, value in zip("ABCD", (A, B, C, D), strict=True))
    n = len(A) if A.ndim else 1
    p, m = C.size // n, B.size // n
    # A single row or column may be given either way round.
    fits = [
        A.size == n * n and (n == 1 or A.ndim == 2),
        B.size == n or B.shape == (n, m) or (n == 1 and B.ndim == 1),
        C.size == n or C.shape == (p, n) or (n == 1 and C.ndim == 1),
        D.shape == (p, m)
        or (D.size == p * m and min(p, m) == 1)
        or (D.size == 1 and not is_traced(D) and not D.any()),
    ]
    if not all(fits):
        raise InputError(
            "A is [n, n], B [n, inputs], C [outputs, n] and D [outputs, inputs]. "
            "With one input and one output, B and C have n entries and D has one. "
            f"These have the shapes {A.shape}, {B.shape}, {C.shape} and {D.shape}."
        )
    D = D.reshape(p, m) if D.size == p * m else np.zeros((p, m))
    return narrowed(Matrices(A.reshape(n, n), B.reshape(n, m), C.reshape(p, n), D))._asdict()
