# A matrix of the SuiteSparse Matrix Collection. `qterm matrices` lists them.
kind: suitesparse
name: null  # such as bcsstk14 or HB/bcsstk14
rhs: null  # b: ones, random, archive, a number or a file
x0: null  # the start: zero, ones, random, archive, a number or a file
rhs_column: null  # which of several right-hand sides, counted from 1
mirror: false  # whether to complete a matrix of which one triangle is stored
decimal: null  # point or comma, for text in which 1,234 could mean either
