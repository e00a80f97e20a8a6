# Minimal gradient: the step that minimises the gradient's norm.
defaults: [shared/rule@_here_, _self_]

name: mg
