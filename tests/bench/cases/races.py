"""One job, run in turns against the filter and the servers that it is compared with."""
import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass

from ..report.results import BCACHE, Comparison, Figure
from ..rig import fio, perf
from ..rig.server import Server
from .contenders import CACHE_FILTER, Contenders
from .evidence import Interval


@dataclass(frozen=True)
class Race:
    contenders: Contenders
    title: str
    job: fio.Job
    target: Comparison
    others: tuple[str, ...] = ()  # Contenders that no target refers to.
    counts_calls: bool = True

    @property
    def names(self) -> list[str]:
        plan = self.contenders.plan
        return plan.contenders([*plan.builds, str(self.target.baseline)], self.others)

    def run(self, server_for: Callable[[str], AbstractContextManager[Server]]
            ) -> tuple[Figure, fio.Totals]:
        """The figure, and the filter's last turn."""
        plan = self.contenders.plan

        def turn(name: str, number: int) -> tuple[fio.Totals, float]:
            with server_for(name) as server:
                before = server.cpu_seconds()
                totals = fio.run_for(server, self.job, plan.seconds, seed=number)
                return totals, (server.cpu_seconds() - before) / totals.requests

        turns = plan.interleave(self.names, turn)
        figure = Figure(self.title, "requests/s", {}, plan.for_each_build(self.target))
        for name in self.names:
            figure.samples[name] = [totals.rate for totals, _ in turns[name]]
            figure.costs[name] = {"CPU µs": statistics.median(cpu for _, cpu in turns[name]) * 1e6}
            if self.counts_calls and name in (BCACHE, self.target.baseline) and perf.available():
                with server_for(name) as server:
                    figure.costs[name] |= perf.per_request(plan.lab, server, self.job,
                                                           plan.seconds / 3)
        return figure, turns[BCACHE][-1][0]

    def run_on(self, servers: dict[str, Server]) -> tuple[Figure, Interval]:
        """For jobs that leave a server idle between its turns."""
        before = self.contenders.status()
        figure, _ = self.run(lambda name: nullcontext(servers[name]))
        return figure, Interval(before, self.contenders.status())

    def run_afresh(self, warm_span: int = 0) -> tuple[Figure, fio.Totals, float]:
        """Each turn has a new server, so nobody's writeback runs in another's time.

        Also gives the share of the filter's bytes that went around the cache.
        """
        contenders = self.contenders
        turns: list[Interval] = []

        @contextmanager
        def server_for(name: str) -> Iterator[Server]:
            with contenders.watched(turns) if name == BCACHE else contenders.start(name) as server:
                if warm_span and name in contenders.plan.builds:
                    contenders.warm(name, server, warm_span)
                yield server

        figure, last = self.run(server_for)
        return figure, last, statistics.median(turn.bypassed_share for turn in turns)


@contextmanager
def warm_servers(contenders: Contenders, names: list[str],
                 span: int) -> Iterator[dict[str, Server]]:
    """Starts them all, and has the caches among them read the first `span` bytes."""
    with ExitStack() as stack:
        servers = {name: stack.enter_context(contenders.start(name)) for name in names}
        for name in {CACHE_FILTER, *contenders.plan.builds}.intersection(names):
            contenders.warm(name, servers[name], span)
        os.sync()  # The cache filter has left its data dirty in the page cache.
        yield servers
