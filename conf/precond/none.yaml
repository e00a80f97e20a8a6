# No preconditioner.
name: none
