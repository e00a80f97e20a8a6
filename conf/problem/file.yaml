defaults:
  - /schema/problem/file@_here_
