defaults:
  - /schema/problem/suitesparse@_here_
