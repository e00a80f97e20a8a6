# @package _global_
# The paper's Table 2. Its parameters are the methods' defaults, except for those in by_problem/.
tracking:
  curves: first

hydra:
  sweeper:
    params:
      problem: set1,set2,set3,set4,set5
      problem.kappa: 1e4,1e5,1e6
      tol: 1e-6,1e-9,1e-12
      method: bb1,dy,sl,mgc,sdc,abbmin2,alg1
