# The Laplacian on a square or a cube.
kind: poisson
name: poisson  # its label in tables
dim: 2  # 2 or 3
n: 10000  # the number of unknowns, rounded to a whole grid
rhs: null  # b: ones, random, a number or a file; null draws the solution
x0: null  # the start: zero, ones, random, a number or a file; null draws it
