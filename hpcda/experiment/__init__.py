"""The cycling loop and what feeds it: twins, real observations, scores and checkpoints."""
