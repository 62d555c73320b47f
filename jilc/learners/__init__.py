"""Learning laws: what turns the errors of past trials into the next input."""
