"""The expression graph: its nodes and operations, derivatives, interval bounds, evaluation, and lowering to tapes."""
