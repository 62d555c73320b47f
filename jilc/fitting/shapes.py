"""The types of a fit's arrays. Time comes first, and then the channel."""

import numpy as np
from jaxtyping import Bool, Float

Signals = Float[np.ndarray, "T channels"]
Series = Float[np.ndarray, " T"]
"""One channel."""
Mask = Bool[np.ndarray, " T"]
PerChannel = Float[np.ndarray, " channels"]
Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "rows columns"]
Polynomial = Float[np.ndarray, " terms"]
"""In the delay operator q⁻¹, from the constant term on."""
