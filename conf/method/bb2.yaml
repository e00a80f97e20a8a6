# The short Barzilai-Borwein step.
defaults: [shared/rule@_here_, _self_]

name: bb2
