# BB1, or the least of the recent BB2 steps as the short step.
defaults: [shared/rule@_here_, _self_]

name: abbmin1
tau: 0.8  # below this ratio BB2/BB1, it takes the short step
m: 9  # how many earlier BB2 steps it looks back on

search:  # the ranges that tune= searches
  tau: {low: 0.01, high: 0.99}
  m: {low: 1, high: 20}
