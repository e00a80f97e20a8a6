# Cyclic BB: each BB1 step is taken several times.
defaults: [shared/rule@_here_, _self_]

name: cbb
m: 4  # how many times

search:  # the ranges that tune= searches
  m: {low: 1, high: 10}
