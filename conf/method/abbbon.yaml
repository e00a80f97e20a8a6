defaults:
  - /schema/method/abbbon@_here_
  - _self_

search:
  tau: {low: 0.01, high: 0.99}
  m: {low: 1, high: 20}
