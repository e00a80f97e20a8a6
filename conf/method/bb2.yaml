# The short Barzilai-Borwein step.
name: bb2
