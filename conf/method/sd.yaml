defaults:
  - /schema/method/sd@_here_
