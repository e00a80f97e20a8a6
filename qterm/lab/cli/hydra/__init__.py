"""Reads a command line and its config files with Hydra, and gives jobs what Hydra's have."""
