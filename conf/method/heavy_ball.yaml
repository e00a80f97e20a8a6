# Polyak's heavy ball. A null takes the best value for a quadratic, from L and mu.
name: heavy_ball
step: null  # multiplies the gradient
momentum: null  # multiplies the last change in x

search:  # the ranges that tune= searches
  step: {low: 1.0e-6, high: 100.0, log: true}
  momentum: {low: 0.0, high: 0.999}
