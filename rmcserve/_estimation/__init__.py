"""From samples to intervals.

A kind supplies a strategy: a generator that asks for samples (`protocol`) and is sent their moments. It sees
no clock and no threads, so its decisions depend on the seed alone. The `driver` serves its requests, and is
the only place that knows of time, cancelling and snapshots.
"""
