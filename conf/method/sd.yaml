# Steepest descent: the step that minimises f.
name: sd
