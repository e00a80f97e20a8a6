# Problems of CUTEst, which need qterm[cutest]. `qterm problems cutest` lists them.
kind: cutest
name: null  # null runs every problem that the next four keys select
bounded: null  # true selects those with bounds, and false those without
min_n: null  # the fewest variables
max_n: null  # the most variables
half: null  # design, on which qterm's defaults were chosen, or held_out
minimum: null  # f*, in place of the one that qterm knows or finds
x0: null  # zero, ones, random, a number or a file, in place of the usual start
rhs: null  # a function has none
