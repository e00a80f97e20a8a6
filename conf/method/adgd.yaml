# Adaptive gradient descent without descent, of Malitsky and Mishchenko.
name: adgd
first_step: 1.0e-10  # the first stepsize, which may be tiny

search:  # the ranges that tune= searches
  first_step: {low: 1.0e-10, high: 100.0, log: true}
