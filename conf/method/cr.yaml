# Conjugate residuals.
defaults: [shared/rule@_here_, _self_]

name: cr
