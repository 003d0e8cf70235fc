"""From a search that has stopped to its result, however often Ctrl-C comes on the way."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from bbbx.api._multipliers import allow_time
from bbbx.api._report import Reporter
from bbbx.base._signals import Signals
from bbbx.result._result import Result
from bbbx.result._values import StoppedBy
from bbbx.search.state._limits import Stop


def reason_for(stop: BaseException) -> StoppedBy:
    if isinstance(stop, KeyboardInterrupt):
        return StoppedBy.INTERRUPT
    return stop.reason if isinstance(stop, Stop) else StoppedBy.TIME_LIMIT


def search_to_result(
    search: Callable[[ExitStack], None], reporter: Reporter, signals: Signals
) -> Result:
    """`search` puts its clean-up on the stack.

    `signals` holds back only SIGINT and SIGTERM, and the handler of any other signal may raise
    KeyboardInterrupt too. So each step here allows for that.
    """
    stopped_by = StoppedBy.INTERRUPT
    try:
        with ExitStack() as stack:
            try:
                search(stack)
                stopped_by = StoppedBy.FINISHED
            except (Stop, KeyboardInterrupt) as stop:
                stopped_by = reason_for(stop)
            finally:
                if signals.pending:
                    reporter.search.state.limits.end_within(0.0)
    except KeyboardInterrupt:
        stopped_by = StoppedBy.INTERRUPT
    with suppress(KeyboardInterrupt):
        if stopped_by is StoppedBy.INTERRUPT:
            signals.acknowledge()
        if allow_time(reporter.search, stopped_by is StoppedBy.INTERRUPT):
            return signals.interruptible(partial(reporter.final, stopped_by))
    while True:
        with suppress(KeyboardInterrupt):
            reporter.search.state.limits.end_within(0.0)
            return reporter.so_far(StoppedBy.INTERRUPT)
