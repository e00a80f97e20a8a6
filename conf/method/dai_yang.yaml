defaults:
  - /schema/method/dai_yang@_here_
