"""The map's files, and the marks that people have put on it, which move when it is corrected."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jitney.anchors import Anchors, Pin
from jitney.car import Car
from jitney.errors import InputError
from jitney.files.maps import write_map
from jitney.files.places import Places, Spot, read_places, spot_at, write_places
from jitney.geometry import Pose
from jitney.slam.graph import Graph

log = logging.getLogger(__name__)
SAVE_EVERY_S = 60.0


class Keeper:
    """Any thread may use it. `map_file` is the one that the car's map came from, if any."""

    def __init__(self, car: Car, map_file: Path | None) -> None:
        self.output: Path | None = None  # where the map is saved now and then, and at the end
        self._car, self._marked = car, set[Path]()
        self._writing, self._marking = threading.Lock(), threading.Lock()
        self._anchors = car.topics.anchors.latest
        self.open(map_file, read_places(map_file) if map_file else Places())
        car.topics.anchors.listen(self._follow)
        car.topics.shift.listen(self._move_marks)

    def open(self, map_file: Path | None, marks: Places) -> None:
        """Keep these marks in that map's file from now on."""
        self.map_file, self._saved = map_file, self._anchors
        self._pins: dict[Spot, Pin] = {}
        self._pin(marks)

    def is_its_own(self, map_file: Path) -> bool:
        return self.map_file is not None and map_file.resolve() == self.map_file.resolve()

    def mark(self, marks: Places) -> None:
        self._pin(marks)
        if self.map_file:  # which shows the map as it was when it was saved
            now = Anchors(self._anchors.poses[: len(self._saved.poses)])
            with self._writing:
                write_places(self.map_file, marks.moved_between(now, self._saved))

    def save(self, folder: Path, keep_marks_there: bool = False) -> None:
        """The map, its pose graph and its marks."""
        car, map_file = self._car, folder / "map.yaml"
        with self._writing:
            source = None
            while source is not car.map_source:  # or a loop was closed meanwhile
                source = car.map_source
                anchors, marks, graph, grid = self._anchors, self.marks, car.graph, car.map()
            is_its_own = self.is_its_own(map_file)
            write_map(folder, grid, None if car.grid and is_its_own else graph)
            if is_its_own or keep_marks_there:
                self.map_file, self._saved = map_file, anchors
            if self.map_file == map_file or marks != Places() or map_file in self._marked:
                write_places(map_file, marks)
                self._marked.add(map_file)

    def leave_output(self) -> None:
        """Before another map is loaded, which must not take the place of this one."""
        folder, self.output = self.output, None
        if folder:
            self.save(folder)

    def save_aside(self) -> None:
        """Before the map may begin anew."""
        if self.output and len(self._car.graph) > 1:
            folders = (self.output / f"before-set-pose-{number}" for number in itertools.count(1))
            self.save(next(folder for folder in folders if not folder.exists()))

    @contextmanager
    def saving_now_and_then(self, folder: Path) -> Iterator[None]:
        """So that a flat battery costs a minute of mapping at most."""
        self.output, ending = folder, threading.Event()
        thread = threading.Thread(
            target=self._keep_saving, args=(folder, ending.wait), name="keeper", daemon=True
        )
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()

    def _keep_saving(self, folder: Path, wait: Callable[[float], bool]) -> None:
        saved: Graph = self._car.graph
        while not wait(SAVE_EVERY_S):
            graph = self._car.graph
            try:
                if self.output and graph is not saved and len(graph) > 1:  # it has moved
                    self.save(folder)
                    saved = graph
            except InputError as error:
                log.warning("%s", error)

    def _pin(self, marks: Places) -> None:
        """A mark that has not been touched stays with its keyframe."""
        with self._marking:
            pins, anchors = self._pins, self._anchors
            self._pins = {s: pins.get(s) or anchors.pin(Pose(*s)) for s in marks.spots()}
            self.marks = marks

    def _follow(self, anchors: Anchors) -> None:
        with self._marking:
            if len(anchors.poses) < len(self._anchors.poses):  # it is another map
                self._pins, self._saved = {}, anchors
            self._anchors = anchors

    def _move_marks(self, shift: Pose) -> None:
        with self._marking:
            moved = {s: spot_at(self._anchors.place(pin), s) for s, pin in self._pins.items()}
            self._pins = {moved[spot]: pin for spot, pin in self._pins.items()}
            self.marks = self.marks.moved(lambda spot: moved.get(spot, spot))
