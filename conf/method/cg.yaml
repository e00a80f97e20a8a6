defaults:
  - /schema/method/cg@_here_
