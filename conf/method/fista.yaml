# The accelerated proximal gradient method. With no term it is Nesterov's.
name: fista
step: null  # a fixed step; null is 1/L, or backtracking where L is unknown
first_step: null  # if set, it backtracks from this step even where L is known
restart: false  # whether to drop the momentum when it points uphill
extrapolated: false  # whether the iterates are the extrapolated points

search:  # the ranges that tune= searches
  step: {low: 1.0e-6, high: 100.0, log: true}
  restart: {values: [false, true]}
