# The spectral projected gradient method of Birgin, Martinez and Raydan.
name: spg

# A null takes the value in its authors' code.
line_search: null  # gll, zhang_hager, none or your own FILE.py
line_search_decrease: null  # the share of the predicted decrease that a trial must reach
line_search_shrink: null  # multiplies a rejected step; 0 interpolates
line_search_memory: null  # for gll, how many recent values of f a trial is compared with
line_search_eta: null  # for zhang_hager, the weight of the past in the mean of f
first_step: null  # a number, or one such as 1/L

search:  # the ranges that tune= searches
  line_search_memory: {low: 1, high: 200, log: true}
