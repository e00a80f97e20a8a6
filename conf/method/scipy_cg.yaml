# SciPy's nonlinear conjugate gradients.
name: scipy_cg
