# Gradient descent with Polyak's step, which needs f*.
name: polyak
factor: 1.0  # a multiple of that step

search:  # the ranges that tune= searches
  factor: {low: 0.25, high: 2.0}
