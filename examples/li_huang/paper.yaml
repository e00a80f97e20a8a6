# Li and Huang's Figure 1 and Table 2, and two plots that their paper lacks.
# Build them with: qterm paper examples/li_huang/paper.yaml
output: build
style:
  width: 469pt
  text_width: 469pt
  titles: false

sweeps:
  limit: >-
    method=limit.py:WatchedMg,limit.py:WatchedDaiYang problem=limit.py
    starts=1 tol=0 max_iter=100 curves=[distance_to_limit]
  table2: experiment=table2
  scaling: method=alg1,abbmin2,bb1,cr problem=set2,set3 problem.kappa=1e2,1e3,1e4,1e5,1e6 tol=1e-9
  threshold: >-
    method=alg1,bb1 method.tau=0.05,0.1,0.2,0.3,0.5,0.7,0.9 method.r=1,5 problem=set1,set3
    problem.kappa=1e5 tol=1e-9

figures:
  figure1:
    sweep: limit
    x: iterations
    y: distance_to_limit
    y_label: $|\tilde\alpha_{k-2} - 1/\lambda_n|$
    style: {width: 280pt}
    caption: The stepsize α̃ tends to 1/λₙ under the MG and Dai–Yang methods.
  kappa:
    sweep: scaling
    x: problem.kappa
    y: iterations
    fit: true
    caption: Iterations against the condition number, with fitted power laws.
  tau:
    sweep: threshold
    x: method.tau
    y: iterations
    x_scale: linear
    caption: Iterations of Algorithm 1 against its threshold τ. BB1 has no threshold.

tables:
  table2:
    sweep: table2
    y: iterations
    style: {spread: false, totals: true}
    caption: Mean iterations over ten starts.
