# Conjugate gradients.
defaults: [shared/rule@_here_, _self_]

name: cg
