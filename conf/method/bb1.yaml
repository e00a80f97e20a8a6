# The long Barzilai-Borwein step.
name: bb1
