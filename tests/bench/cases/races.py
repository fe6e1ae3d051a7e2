"""One job, run in turns against the filter and the servers that it is compared with."""
import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace

from ..report.results import BCACHE, Comparison, Figure
from ..rig import fio, perf
from ..rig.copiers import Copy
from ..rig.process import Command
from ..rig.server import Server
from ..units import MIB
from .contenders import CACHE_FILTER, Contenders
from .evidence import Interval


@dataclass(frozen=True)
class Race:
    contenders: Contenders
    title: str
    job: fio.Job | Copy
    target: Comparison
    others: tuple[str, ...] = ()  # Contenders that no target refers to.
    one_pass: bool = False  # Else fio goes on for the length of a turn.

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
                totals = self._work(server, number)
                return totals, (server.cpu_seconds() - before) / totals.requests

        turns = plan.interleave(self.names, turn)
        figure = Figure(self.title, "MiB/s" if isinstance(self.job, Copy) else "requests/s", {},
                        plan.for_each_build(self.target))
        for name in self.names:
            figure.samples[name] = [totals.rate for totals, _ in turns[name]]
            figure.costs[name] = {"CPU µs": statistics.median(cpu for _, cpu in turns[name]) * 1e6}
            if name in (*plan.builds, self.target.baseline):
                with server_for(name) as server:
                    figure.costs[name] |= self._count(server)
        return figure, turns[BCACHE][-1][0]

    def _work(self, server: Server, number: int, wrapper: Command = ()) -> fio.Totals:
        """Each round has other offsets, since those of the last may still be in RAM."""
        plan, job = self.contenders.plan, self.job
        if isinstance(job, Copy):
            return job.run(server, wrapper)
        if self.one_pass:
            return fio.transfer(server, job, job.span, number, wrapper=wrapper)
        if job.pattern == "read":  # Never from the very start, which warming leaves in RAM.
            skipped = job.span // MIB * (number + 1) // (2 * plan.rounds + 2) * MIB
            job = replace(job, offset=skipped, span=job.span - skipped)
        return fio.run_for(server, job, plan.seconds, number, wrapper)

    def _count(self, server: Server) -> dict[str, float]:
        """What a request costs, in one more turn. Counting slows it, so it is not timed."""
        plan = self.contenders.plan
        output = plan.lab.new_path("perf.csv")
        wrapper = perf.wrapper(server.process.pid, output) if perf.available() else ()
        if server.allocations:
            server.allocations.start()
        requests = self._work(server, plan.rounds, wrapper).requests
        counts = dict(perf.counts(output.read_text())) if wrapper else {}
        if server.allocations:
            counts["allocations"] = server.allocations.stop()
        return {name: count / requests for name, count in counts.items()}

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
