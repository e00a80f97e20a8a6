"""Typed settings, records and measures: the plain data that the whole lab shares."""
