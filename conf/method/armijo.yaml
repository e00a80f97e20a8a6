# Proximal gradient descent with backtracking.
name: armijo
first_step: 1.0  # where the first search starts
growth: 2.0  # each later search starts from this multiple of the last step
shrink: 0.5  # multiplies the step after a failed trial

search:  # the ranges that tune= searches
  growth: {low: 1.0, high: 4.0}
  shrink: {low: 0.1, high: 0.9}
