"""The inputs alone, in their order, are enough to make the car do exactly the same again."""

from collections import deque
from unittest.mock import Mock

from jitney.car import Car
from jitney.runtime.supervisor import Supervisor
from tests.support import assert_arrived, collected, scene


class Replay(Supervisor):
    def __init__(self, inputs):
        super().__init__(Mock(time=lambda: 0.0))
        self.left = deque(inputs)

    def use_port(self, source, use):
        recorded = self.left.popleft()
        assert (recorded.kind, recorded.source) == ("port", source)
        if isinstance(recorded.value, OSError):
            raise recorded.value
        return recorded.value

    def play(self):
        while self.left:
            event = self.left.popleft()
            if event.kind == "job":
                job = self.jobs[event.source]
                while job.do_slice(hurry=job.calm_slices >= event.value) is not None:
                    pass
            self.deliver(event)


def test_a_drive_with_faults_replays_exactly():
    faults = [("lidar_unplugged", 1.0, 0.5), ("imu_errors", 6.0, 1.0)]
    simulation = scene([(7, 4), (10, 2, 3)], faults=faults, knows_map=False, slowdown=8.0)
    robot = simulation.robots[0]
    inputs, pulses = collected(robot.car.runtime.inputs), collected(robot.car.topics.pulses)
    with simulation:
        simulation.run()
        replay = Replay(inputs[1:])
    assert_arrived(robot)
    car = Car(robot.plan.config, replay, Mock(), robot.plan.start)
    again = collected(car.topics.pulses)
    car.start()
    replay.play()
    car.runtime.use_port = Mock(return_value=b"")
    car.stop()
    assert len(pulses) > 300
    assert again == pulses
