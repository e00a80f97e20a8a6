# BB1, or a short step that ends a solve in two dimensions.
defaults: [shared/rule@_here_, _self_]

name: bbq
tau: 0.2  # the first threshold on BB2/BB1
gamma: 1.02  # tau is divided by it after a short step, and multiplied after BB1

search:  # the ranges that tune= searches
  tau: {low: 0.01, high: 0.99}
  gamma: {low: 1.001, high: 1.5}
