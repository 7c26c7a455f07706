"""From the user's frame or arrays to a `SelectionProblem`."""
