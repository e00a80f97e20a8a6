# A new proximal method against rivals at their best stepsize, on three data sets.
# Build it with: qterm paper examples/robust_lasso/paper.yaml
output: build
style:
  width: 469pt
  text_width: 469pt
  math: {growing_step: '\mathrm{PG}_{\times 1.5}'}
  looks: {growing_step: {color: black, marker: s, dashes: solid}}

sweeps:
  race: >-
    method=growing.py,gd,fista method.step=0.5/L,1/L,2/L,4/L
    problem=huber.py problem.name=diabetes,wine,breast_cancer
    starts=5 tol=0 max_evaluations=300 curves=[f,test_error]

figures:
  gap:
    x: f_calls+gradient_calls
    y: f_gap
    best_over: method.step
    x_limits: [0, 300]
    caption: The median of f − f* over five splits of the data, with its quartiles.
  test_error:
    x: gradient_calls
    y: test_error
    where: {method.step: 1/L}
    x_scale: log
    y_label: Test error
    caption: The mean absolute error on the rows that were held out.

tables:
  gap:
    y: f_gap
    best_over: method.step
    caption: f − f* after 300 evaluations.
  halvings:
    y: halvings
    where: {method: growing_step}
    caption: How often the new method halved its step.
