# @package _global_
# Every practical rule with its defaults, on the five sets and the paper's real matrices.
lockstep: false

tracking:
  curves: first

hydra:
  sweeper:
    params:
      problem.name: set1,set2,set3,set4,set5,bcsstk14,bcsstk15,bcsstk17,bcsstk18,msc01440,msc04515,ex15,cbuckle,gyro_k,s3dkq4m2,s3dkt3m2,s3rmq4m1,s3rmt3m1,s3rmt3m3
      problem.kappa: 1e4,1e6
      method: >-
        abb, abbbon, abbmin1, abbmin2, alg1, alg1_beta, alg1_gamma, bb1, bb2, bbq, cbb, cg, cr, dy,
        leja, lmsd, mgc, sdc, sl
