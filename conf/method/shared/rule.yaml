# The keys that every rule has on a smooth function. A null leaves the choice to qterm.
line_search: null  # gll, which is the default, zhang_hager, none or your own FILE.py
line_search_decrease: null  # the share of the predicted decrease that a trial must reach
line_search_shrink: null  # multiplies a rejected step; 0 interpolates
line_search_memory: null  # for gll, how many recent values of f a trial is compared with
line_search_eta: null  # for zhang_hager, the weight of the past in the mean of f
first_step: null  # a number, or one such as 1/L
mask: null  # false shows the rule the whole change in g, also where a bound or a term held x still
