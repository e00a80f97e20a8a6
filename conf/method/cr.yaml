defaults:
  - /schema/method/cr@_here_
