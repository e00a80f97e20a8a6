# SciPy's L-BFGS-B.
name: lbfgsb
maxcor: 10  # the steps that it keeps

search:  # the ranges that tune= searches
  maxcor: {low: 3, high: 50, log: true}
