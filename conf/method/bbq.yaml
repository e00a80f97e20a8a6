defaults:
  - /schema/method/bbq@_here_
  - _self_

search:
  tau: {low: 0.01, high: 0.99}
  gamma: {low: 1.001, high: 1.5}
