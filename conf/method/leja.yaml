# Sweeps of steps at the Ritz values that have the most weight left.
defaults: [shared/rule@_here_, _self_]

name: leja
m: 24  # the most gradients that the Ritz values come from, up to 64
power: 1.5  # how strongly the weights favour large Ritz values
caution: 4  # how strongly they discount inexact ones
drop: 0.02  # a sweep ends when the largest weight has fallen by this factor

search:  # the ranges that tune= searches
  m: {low: 4, high: 40}
  power: {low: 0.5, high: 2.5}
  caution: {low: 0, high: 6}
  drop: {low: 0.005, high: 0.5}
