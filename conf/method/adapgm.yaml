# The adaptive proximal gradient method of Latafat, Themelis, Stella and Patrinos.
name: adapgm
first_step: 0.001  # the first stepsize, best near 1/L

search:  # the ranges that tune= searches
  first_step: {low: 1.0e-6, high: 100.0, log: true}
