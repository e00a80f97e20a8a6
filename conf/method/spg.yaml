# The spectral projected gradient method of Birgin, Martinez and Raydan.
name: spg

search:  # the ranges that tune= searches
  line_search_memory: {low: 1, high: 200, log: true}
