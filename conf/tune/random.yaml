defaults:
  - /schema/tune@_here_
  - _self_

sampler: random
