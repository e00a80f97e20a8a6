# Sun and Liu: two steepest descent steps, then their Yuan step until the cycle ends.
defaults: [shared/rule@_here_, _self_]

name: sl
m: 6  # the length of a cycle, at least 3

search:  # the ranges that tune= searches
  m: {low: 3, high: 20}
