"""Share a search's runs among the ranks. One rank does each, so the results never vary."""

import signal
import time
from collections.abc import Callable, Iterable

from hpcda.experiment.checkpoints import Stopped
from hpcda.parallel import signals
from hpcda.parallel.world import World
from hpcda.tuning.journal import Journal, Key
from hpcda.tuning.trial import Interrupted, Trial

#: Ranks wait for each other, and the journal is written, about this many seconds apart.
_ROUND = 4.0


class Farm:
    """Hands out runs. ``work`` must do one run without communicating. Collective."""

    def __init__(self, world: World, journal: Journal, work: Callable[[Key], Trial]) -> None:
        self._world, self._journal, self._work = world, journal, work
        self._each = 1

    def run(self, keys: Iterable[Key], progress: Callable[[int, int], None]) -> None:
        """Do those runs that the journal lacks, and add them to it."""
        waiting = [key for key in dict.fromkeys(keys) if key not in self._journal.trials]
        done = 0
        while done < len(waiting):
            batch = waiting[done : done + self._each * self._world.size]
            self._round(batch)
            done += len(batch)
            progress(done, len(waiting))

    def _round(self, batch: list[Key]) -> None:
        world, own, started = self._world, {}, time.monotonic()
        with world.together():
            for key in batch[world.rank :: world.size]:
                if signals.received():
                    break
                try:
                    own[key] = self._work(key)
                except Interrupted:
                    break
        shares = world.collect((own, time.monotonic() - started, signals.received()))
        trials, seconds, stops = zip(*shares, strict=True)
        self._journal.add({key: trial for share in trials for key, trial in share.items()})
        if max(stops):
            raise Stopped(
                f"{signal.Signals(max(stops)).name} came, and {len(self._journal.trials)} runs are "
                f"kept in {self._journal.path}. Run again with --resume to go on."
            )
        fitting = int(_ROUND * len(trials[0]) / max(*seconds, 1e-3))
        self._each = max(1, min(fitting, 2 * self._each))
