"""Keeps planning's linear algebra on one thread. On small matrices and a busy machine, the threads of a BLAS spin
while they wait for one another, and make it a hundred times slower. Their number can change its digits too."""

from threadpoolctl import ThreadpoolController

from rmcserve._estimation.protocol import Strategy, Termination


def on_one_thread(strategy: Strategy) -> Strategy:
    """Run a strategy with one thread for each BLAS. The limit holds only while the strategy itself runs."""
    libraries = ThreadpoolController()
    while True:
        try:
            with libraries.limit(limits=1, user_api="blas"):
                work = next(strategy)
        except StopIteration as finish:
            termination: Termination = finish.value
            return termination
        yield work
