# Dai and Yuan: two steepest descent steps, then two Yuan steps.
defaults: [shared/rule@_here_, _self_]

name: dy
