"""The compiling that is still to be done for the present fabric."""

from collections import OrderedDict
from collections.abc import Collection, Hashable, Iterable, Iterator

from hybridsdn.model.hosts import Port
from hybridsdn.routing.fabric import Fabric
from hybridsdn.rules.forwarding import Exits

Job = tuple[str, Hashable]
"""A kind of thing that has rules, and which one."""


def _sends_on(exits: Exits, ports: Collection[Port]) -> bool:
    return any(port.dpid in exits and exits[port.dpid].port == port.number for port in ports)


class Backlog:
    """Owns the order of the jobs, and the routes that each last made.

    For a new fabric, jobs whose routes cross a lost link come first, and so a repair waits for no other work.
    """

    def __init__(self) -> None:
        self._jobs: OrderedDict[Job, None] = OrderedDict()
        self._routes: dict[Job, Exits] = {}
        self._lost: set[Port] = set()

    def __bool__(self) -> bool:
        return bool(self._jobs)

    def __iter__(self) -> Iterator[Job]:
        return iter(self._jobs)

    def __contains__(self, job: Job) -> bool:
        return job in self._jobs

    def begin(self, jobs: Iterable[Job], old: Fabric, new: Fabric) -> None:
        """Take all the jobs of a new fabric, in place of those that were left."""
        self._lost = (self._lost if self._jobs else set()).union(old.peers).difference(new.peers)
        self._jobs = OrderedDict.fromkeys(jobs)
        self._routes = {job: exits for job, exits in self._routes.items() if job in self._jobs}
        if self._lost:
            # Many jobs share one object.
            trees = {id(exits): exits for exits in self._routes.values()}
            broken = {tree for tree, exits in trees.items() if _sends_on(exits, self._lost)}
            self.put_first([job for job in self._jobs if id(self._routes.get(job)) in broken])

    def add(self, jobs: Iterable[Job]) -> None:
        self._jobs.update(dict.fromkeys(jobs))

    def put_first(self, jobs: list[Job]) -> None:
        for job in reversed(jobs):
            self._jobs[job] = None
            self._jobs.move_to_end(job, last=False)

    def take(self, job: Job) -> bool:
        """Returns whether it was still to be done."""
        return self._jobs.pop(job, False) is None

    def take_next(self) -> Job:
        return self._jobs.popitem(last=False)[0]

    def note_routes(self, job: Job, exits: Exits) -> None:
        if exits:
            self._routes[job] = exits
        else:
            self._routes.pop(job, None)
