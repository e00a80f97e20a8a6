# Gradient descent with the silver schedule of steps.
name: silver
step: null  # the schedule's unit; null is 1/L

search:  # the ranges that tune= searches
  step: {low: 1.0e-6, high: 100.0, log: true}
