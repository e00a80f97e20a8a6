defaults:
  - /schema/method/dy@_here_
