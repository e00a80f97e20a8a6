# Dai and Yang's step, which tends to the best constant one.
defaults: [shared/rule@_here_, _self_]

name: dai_yang
psi: I  # a sum of powers of A, such as 1+A, that is applied to g first
