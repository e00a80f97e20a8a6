defaults:
  - /schema/method/bb1@_here_
