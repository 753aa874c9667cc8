"""Block operators, kernels, multigrid and Krylov methods. Knows nothing of optimal control."""
