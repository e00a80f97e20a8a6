defaults:
  - /schema/problem/structural@_here_
