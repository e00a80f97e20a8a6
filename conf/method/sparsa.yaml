# SpaRSA: proximal steps from BB1, under a nonmonotone line search.
name: sparsa
first_step: 1.0  # where the first search starts
memory: 5  # how many earlier values the search compares with; 0 is monotone
sigma: 0.01  # the decrease that it asks for
shrink: 0.5  # multiplies the step after a failed trial
growth: null  # if set, negative curvature starts from this multiple of the last step

search:  # the ranges that tune= searches
  memory: {low: 0, high: 50}
  sigma: {low: 1.0e-5, high: 0.5, log: true}
  shrink: {low: 0.1, high: 0.9}
