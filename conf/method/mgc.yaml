# Minimal gradient steps, then a constant Yuan step.
defaults: [shared/rule@_here_, _self_]

name: mgc
d1: 8  # how many minimal gradient steps
d2: 6  # how many times the Yuan step is taken

search:  # the ranges that tune= searches
  d1: {low: 2, high: 30}
  d2: {low: 1, high: 20}
