# Adaptive Barzilai-Borwein: BB1, or BB2 as the short step.
defaults: [shared/rule@_here_, _self_]

name: abb
tau: 0.5  # below this ratio BB2/BB1, it takes the short step

search:  # the ranges that tune= searches
  tau: {low: 0.01, high: 0.99}
