# A study of random trials.
sampler: random
trials: 30  # the first is the method's defaults
objective: null  # a measure or a cost to minimise; null is what a sweep is ranked by
batch: 4  # trials that are chosen at once, and can run side by side
validation_starts: 30  # fresh starts on which the best trial meets the defaults
folder: tuned  # where the best parameters are saved
