"""An overhead tracker's poses, as UDP datagrams of JSON."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from jitney.config import PoseConfig, endpoint
from jitney.geometry import Pose
from jitney.messages import Health, Sighted
from jitney.runtime.ports import Ports
from jitney.runtime.supervisor import Supervisor
from jitney.runtime.topics import Topic

SILENT_S = 0.5
Number = Annotated[float, Meta(ge=-1e6, le=1e6)]


class Report(msgspec.Struct):
    x: Number
    y: Number
    yaw: Number
    name: str = ""
    version: Literal[1] = 1


class Overhead:
    def __init__(
        self, runtime: Supervisor, ports: Ports, options: PoseConfig, sighted: Topic[Sighted | None]
    ) -> None:
        self.health = Topic(Health(False, "starting"))
        self._runtime, self._ports, self._options, self._sighted = runtime, ports, options, sighted

    async def run(self) -> None:
        runtime, options, address = self._runtime, self._options, endpoint(self._options.listen)
        trouble = f"no pose from the tracker: have it send to {options.listen}"
        while True:
            await runtime.tick()
            try:
                reports = map(_DECODER.decode, self._ports.read_datagrams(*address))
                if mine := [each for each in reports if each.name == options.name]:
                    pose = Pose(mine[-1].x, mine[-1].y, mine[-1].yaw)
                    self._sighted.publish(Sighted(runtime.now - options.delay_s, pose))
                    trouble = "the tracker has fallen silent"
            except OSError as error:
                trouble = (
                    f"cannot listen on {options.listen} ({error.strerror}): change [pose] listen"
                )
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                trouble = (
                    'the tracker makes no sense: have it send {"x": 1.0, "y": 2.0, "yaw": 0.5}'
                )
            last = self._sighted.latest
            is_heard = last is not None and runtime.now < last.time + options.delay_s + SILENT_S
            self.health.update(Health(is_heard, "tracked" if is_heard else trouble))


_DECODER = msgspec.json.Decoder(Report)
