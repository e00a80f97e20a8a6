# Steepest descent steps, then a constant Yuan step.
defaults: [shared/rule@_here_, _self_]

name: sdc
h: 8  # how many steepest descent steps
s: 6  # how many times the Yuan step is taken

search:  # the ranges that tune= searches
  h: {low: 2, high: 30}
  s: {low: 1, high: 20}
