defaults:
  - /schema/method/cbb@_here_
  - _self_

search:
  m: {low: 1, high: 10}
