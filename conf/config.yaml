# @keys qterm
# Every key of a command, with its default. An edit here holds for qterm.lab.run too.
defaults:
  - _self_
  - method: alg1  # a file in method/, or your own FILE.py
  - problem: set1  # a file in problem/, or your own FILE.py
  - precond: none  # or jacobi
  - tune: null  # tpe, random or grid searches for the method's parameters
  - experiment: null  # a saved sweep in experiment/
  # An experiment's own parameters for one method, and for one method on one problem.
  - optional experiment/by_method@method: ${experiment}_${method}
  - optional experiment/by_problem@method: ${experiment}_${method}_${problem}
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# A solve has converged when `stop` is at most max(tol * its first value, atol). These values are
# for Ax = b. A smooth problem has stop=gradient_max tol=0 atol=1e-6, until the command line or a
# file without this one's first line sets any of the three.
stop: gradient  # or gradient_max, f, error, or a measure of the problem's own
tol: 1.0e-6  # with tol and atol both 0, a limit below is a budget
atol: 0.0

max_iter: null  # null is 200,000
max_evaluations: null  # null is 100,000, and no limit for a rule on Ax = b
max_seconds: null  # for each start

curves: []  # what to keep at every iterate: f, error, or a measure of your own
components: []  # record g along eigenvectors of a diagonal A: 1 is the least, -1 the greatest

starts: 10  # the solves of each job; every method meets the same random starts
seed: 0
compiled: true  # false runs your code as plain Python, for a debugger
lockstep: null  # whether the starts are solved side by side; null where that is faster

# The rest changes no result.
output: null  # a .npy, .mtx or .txt file for the solution
workers: null  # processes; null is all cores, once a sweep is long enough
scheduler: null  # a Dask scheduler's address, to run on a cluster
resume: true  # false runs again what the store already has
tracking:
  uri: null  # the store; null is MLFLOW_TRACKING_URI, or else ./mlflow.db
  experiment: qterm  # the MLflow experiment
  name: null  # a name for the sweep or the study
  note: null
  curves: all  # or first: the starts whose curves also become MLflow metrics
