defaults:
  - /schema/method/bb2@_here_
