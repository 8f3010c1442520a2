"""What knows nothing of set functions or constraints: inputs, matrices, chunks, draws, caches and stopping criteria."""
