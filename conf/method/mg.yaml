defaults:
  - /schema/method/mg@_here_
