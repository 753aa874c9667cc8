"""The optimality system: its matrix, its preconditioner and one linear solve."""
