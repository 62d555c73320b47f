"""One update of a fixed linear law on a linearised plant, as a matrix."""

from jaxtyping import Array

from jilc.checks import Value
from jilc.learners.alignment import Aligned
from jilc.numerics.small_matrices import apply_matrix


def input_map(
    learner: Aligned, directions: Value, coordinates: Value, slopes: Value, u0: Value, first: Value
) -> tuple[Array, Array]:
    """The next input for each direction, and the change of `u0` for the `first` error, in `coordinates`."""
    # Each column is a trial of its own: one direction of the input, and the error that it makes.
    u, e = directions, -slopes
    state = learner.init(0 * u)
    moved = learner.update(state, u, e)[1] - learner.update(state, 0 * u, 0 * e)[1]
    step = learner.update(learner.init(u0), u0, first)[1] - u0
    return apply_matrix(coordinates, moved.reshape(u0.size, -1)), apply_matrix(coordinates, step.ravel())
