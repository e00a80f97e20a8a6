# BB1, or beta-tilde as the short step.
defaults: [shared/rule@_here_, _self_]

name: abbmin2
tau: 0.9  # below this ratio BB2/BB1, it takes the short step

search:  # the ranges that tune= searches
  tau: {low: 0.01, high: 0.99}
