# Limited-memory BFGS.
name: lbfgs
memory: null  # the pairs of vectors that it keeps; null is 20,000/n, from 6 to 100

search:  # the ranges that tune= searches
  memory: {low: 3, high: 200, log: true}
