"""Block tensors, and the compiler that turns terms into replayable plans."""
