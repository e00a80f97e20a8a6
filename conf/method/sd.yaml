# Steepest descent: the step that minimises f.
defaults: [shared/rule@_here_, _self_]

name: sd
