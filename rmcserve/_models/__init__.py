"""A frozen model of each kind of problem, and the reader that recognises it in the user's texts."""
