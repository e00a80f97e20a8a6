# Algorithm 1 with gamma-tilde as its short step.
defaults: [shared/rule@_here_, _self_]

name: alg1_gamma
tau: 0.3  # below this ratio BB2/BB1, it takes the short step
r: 5  # how many times the short step is taken
psi: I  # a sum of powers of A, such as 1+A; the short step is that of psi(A)g
dynamic_tau: false  # whether tau falls after a short step and rises after BB1
gamma: 1.02  # the factor by which it does

search:  # the ranges that tune= searches
  tau: {low: 0.01, high: 0.99}
  r: {low: 1, high: 20}
