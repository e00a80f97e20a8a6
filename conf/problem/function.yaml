# A classic test function. `qterm problems function` lists them.
kind: function
name: null  # null is rosenbrock
n: 1000  # the number of variables
minimum: null  # f*, in place of the one that qterm knows or finds
x0: null  # zero, ones, random, a number or a file, in place of the usual start
rhs: null  # a function has none
