"""The options that `jilc tune` and `jilc compare` share. One that is left out comes from the spec."""

from typing import Annotated

from typer import Option

Trials = Annotated[int | None, Option(help="The trial whose error counts. Default: 50.")]
Objective = Annotated[str | None, Option(help="final_rms (default), final_max, average_rms or average_max.")]
Over = Annotated[str | None, Option(help="Over realizations: geometric (default), mean or tail.")]
Constraint = Annotated[str | None, Option(help="How (19) is kept: cap (default), observed or none.")]
GrowthLimit = Annotated[float | None, Option(help="The most error, in first errors, or inf. Default: 2.")]
PeakInput = Annotated[float | None, Option(help="Reject learners whose input passes this size.")]
LookAhead = Annotated[int | None, Option(help="Keep the limits for this many times the trials. Default: 4.")]
Budget = Annotated[float | None, Option(help="How much to simulate, relative to the default.")]
