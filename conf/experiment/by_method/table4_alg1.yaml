tau: 0.1
r: 5
