defaults:
  - /schema/method/sdc@_here_
  - _self_

search:
  h: {low: 2, high: 30}
  s: {low: 1, high: 20}
