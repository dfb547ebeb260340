"""``torchqn.graphed``: a closure as a CUDA graph, and the checks that make that safe."""
