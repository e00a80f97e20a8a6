defaults:
  - /schema/problem/poisson@_here_
