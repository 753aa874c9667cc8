"""The forms in space, the schemes in time, and the operators that they make."""
