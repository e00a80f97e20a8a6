# Logistic regression on data with two labels.
kind: logistic
name: null  # breast_cancer, digits, iris, wine or a file; with a path, its label
path: null  # a table, such as a CSV file, or a file in LIBSVM's format
l2: 1.0e-4  # the weight of the squared penalty
l1: 0.0  # the weight of the L1 term
intercept: false  # whether to add a column of ones
target: null  # a table's column to predict, by name or number; null is the last
drop: null  # columns to leave out, by name or number, as in [id,zip]
decimal: null  # point or comma, for text in which 1,234 could mean either
header: null  # whether a table's first line names its columns, if in doubt
minimum: null  # f*, in place of the one that qterm knows or finds
x0: null  # zero, ones, random, a number or a file, in place of the usual start
rhs: null  # a function has none
