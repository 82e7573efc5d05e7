"""Random problems with known answers, on which the status of `solve` is checked."""
