defaults:
  - /schema/method/sl@_here_
  - _self_

search:
  m: {low: 3, high: 20}
