# Limited memory steepest descent: sweeps of reciprocal Ritz values.
defaults: [shared/rule@_here_, _self_]

name: lmsd
m: 5  # the most gradients that a sweep is made from, up to 32

search:  # the ranges that tune= searches
  m: {low: 1, high: 10}
