"""What a stepsize rule is, what it sees, and how it is compiled."""

from qterm.rule.base import Rule
from qterm.rule.requests import gradients, spectrum_bounds, state
from qterm.rule.step import History, Moments, Step

__all__ = ["History", "Moments", "Rule", "Step", "gradients", "spectrum_bounds", "state"]
