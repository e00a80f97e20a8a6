# ABBmin1 with a threshold that adapts.
defaults: [shared/rule@_here_, _self_]

name: abbbon
tau: 0.5  # the first threshold on BB2/BB1
m: 5  # how many earlier BB2 steps it looks back on

search:  # the ranges that tune= searches
  tau: {low: 0.01, high: 0.99}
  m: {low: 1, high: 20}
