"""What is known of each value of an estimate."""

STATISTICS = ("mean", "variance", "std_error", "bias", "low", "high")
STATUSES = ("converged", "finished", "running", "out_of_budget", "cancelled", "unreliable")
"""They are in order, from the best to the worst."""
