# Adam on full gradients.
name: adam
step: 0.001  # about how far an entry of x moves in one iteration
beta1: 0.9  # the weight of the past in the mean of g
beta2: 0.999  # and in the mean of its square
epsilon: 1.0e-8  # keeps the divisor away from zero

search:  # the ranges that tune= searches
  step: {low: 1.0e-4, high: 10.0, log: true}
  beta1: {low: 0.0, high: 0.99}
  beta2: {low: 0.9, high: 0.9999}
