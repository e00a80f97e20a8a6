"""Tuning studies: search for a method's parameters, then judge them on fresh starts."""
