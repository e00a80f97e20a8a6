# Adaptive proximal gradient descent, of Malitsky and Mishchenko.
name: adproxgd
first_step: 0.001  # the first stepsize, best near 1/L

search:  # the ranges that tune= searches
  first_step: {low: 1.0e-6, high: 100.0, log: true}
