defaults:
  - /schema/method/mgc@_here_
  - _self_

search:
  d1: {low: 2, high: 30}
  d2: {low: 1, high: 20}
