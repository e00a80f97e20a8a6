# The stiffness matrix of a cylindrical shell.
kind: structural
name: structural  # its label in tables
n: 90000  # the number of unknowns, rounded to a whole mesh
rhs: null  # b: ones, random, a number or a file; null draws the solution
x0: null  # the start: zero, ones, random, a number or a file; null draws it
