defaults:
  - /schema/method/abb@_here_
  - _self_

search:
  tau: {low: 0.01, high: 0.99}
