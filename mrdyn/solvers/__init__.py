"""Penalised least squares: iterations, penalties, preconditioners and the implicit gradient."""
