tau: 0.3
