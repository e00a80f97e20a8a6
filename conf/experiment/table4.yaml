# @package _global_
# The paper's Tables 4 and 5. The solves run one at a time, so that each has a time of its own.
# The methods' parameters are in by_method/.
defaults:
  - override /problem: suitesparse

lockstep: false
workers: 1

tracking:
  curves: first

hydra:
  sweeper:
    params:
      problem.name: bcsstk14,bcsstk15,bcsstk17,bcsstk18,msc01440,msc04515,ex15,cbuckle,gyro_k,s3dkq4m2,s3dkt3m2,s3rmq4m1,s3rmt3m1,s3rmt3m3
      method: bb1,dy,sl,mgc,sdc,abbmin2,alg1
