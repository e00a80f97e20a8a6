# Dai and Yuan: two steepest descent steps, then two Yuan steps.
name: dy
