"""A problem as the user gives it: its keys, the files that hold it, its limits, and the errors that refuse it."""
