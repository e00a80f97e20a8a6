# Conjugate residuals.
name: cr
