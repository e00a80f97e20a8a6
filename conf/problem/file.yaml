# A matrix, or one column of eigenvalues, in a file.
kind: file
path: null  # a Matrix Market, MATLAB, Rutherford-Boeing, NumPy or text file
name: null  # its label in tables; null is the file's name
variable: null  # which array, in a file that holds several
rhs: null  # b: ones, random, archive, a number or a file
x0: null  # the start: zero, ones, random, archive, a number or a file
rhs_column: null  # which of several right-hand sides, counted from 1
mirror: false  # whether to complete a matrix of which one triangle is stored
decimal: null  # point or comma, for text in which 1,234 could mean either
