# @package _global_
# Gradient methods against SciPy's, on CUTEst's problems of middle size. by_method/ gives abbbon
# m=2. Add workers=1 for times that can be compared.
defaults:
  - override /problem: cutest

stop: gradient_max
tol: 0
atol: 1e-6
max_evaluations: 5000
max_seconds: 20

tracking:
  curves: first

hydra:
  sweeper:
    params:
      problem.min_n: 100
      problem.max_n: 10000
      method: abbbon,bbq,alg1,bb1,spg,lbfgs,lbfgsb,scipy_cg
