# Set 5 of Li and Huang's Table 1: a diagonal matrix that each start draws anew.
kind: spectrum
name: set5
n: 1000  # the number of unknowns
kappa: 1.0e+4  # the largest entry of the diagonal
rhs: null  # b: ones, random, a number or a file; null draws the solution
x0: null  # the start: zero, ones, random, a number or a file; null draws it
