# Minimal gradient: the step that minimises the gradient's norm.
name: mg
