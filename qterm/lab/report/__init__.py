"""Tables and plots of a sweep, from the store alone."""
