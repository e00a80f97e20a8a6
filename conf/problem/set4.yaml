defaults:
  - /schema/problem/spectrum@_here_
  - _self_

name: set4
