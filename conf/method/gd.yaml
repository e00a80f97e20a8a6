# Gradient descent with a fixed step. With an L1 term it is ISTA.
name: gd
step: null  # a number, or one such as 1.9/L; null is 1/L

search:  # the ranges that tune= searches
  step: {low: 1.0e-6, high: 100.0, log: true}
