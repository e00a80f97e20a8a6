# Conjugate gradients.
name: cg
