defaults:
  - /schema/method/alg1_gamma@_here_
  - _self_

search:
  tau: {low: 0.01, high: 0.99}
  r: {low: 1, high: 20}
