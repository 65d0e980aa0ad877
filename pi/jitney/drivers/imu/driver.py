"""The IMU's task. The car drives without one, so every failure only means trying again."""

import errno
from collections.abc import Callable, Sequence
from contextlib import suppress

from jitney.config.devices import ImuConfig
from jitney.core.messages import GyroReading, Health, Scan
from jitney.drivers.discovery import DeviceError
from jitney.drivers.imu.bias import GyroBiasEstimator
from jitney.drivers.imu.interface import ImuChip, ImuReading, find_chip
from jitney.runtime.ports import Ports
from jitney.runtime.supervisor import Supervisor
from jitney.runtime.topics import Topic

SILENCE_S = 0.5  # the motor's noise upsets the bus, in bursts
FIRST_SAMPLE_S = 1.0  # a BNO055 reads zeros for a while after it is set up
RETRY_S = 1.0  # between searches of the bus
MAX_SETTLING_S = 5.0  # the longest that arming waits for the gyro's bias to be learnt


class ImuDriver:
    """Finds one of `chips` on the I2C bus, and publishes its readings, without bias, on `gyro`.

    It collects the buffered samples whenever a lidar scan is published on `scans`, since they are
    needed then and the process is awake anyway. `resting` says whether the car stands still, so
    that the bias may be learnt.
    """

    def __init__(
        self,
        runtime: Supervisor,
        ports: Ports,
        config: ImuConfig,
        chips: Sequence[type[ImuChip]],
        gyro: Topic[GyroReading | None],
        resting: Callable[[], bool],
        scans: Topic[Scan | None],
    ) -> None:
        self.health = Topic(Health(False, "looking for the IMU"))
        self.readings: Topic[tuple[float, ImuReading] | None] = Topic(None)  # raw, with their times
        self.settling = config.enabled  # whether waiting a little would give the car a gyro
        self._runtime, self._ports, self._config = runtime, ports, config
        self._chips, self._gyro, self._resting, self._scans = chips, gyro, resting, scans
        self._bias_estimator = GyroBiasEstimator(config)

    async def run(self) -> None:
        """The task `imu`: find the chip and read it, and begin again when anything fails."""
        while not self._config.enabled:
            self.health.update(Health(False, "switched off in car.toml"))
            await self._runtime.sleep(3600)
        while True:
            try:
                await self._read_chip(find_chip(self._ports, self._config.bus, self._chips))
            except (OSError, DeviceError) as error:
                self.settling = False
                self.health.update(
                    Health(False, f"the car drives without it; {self._describe_error(error)}")
                )
                await self._runtime.sleep(RETRY_S)

    async def _read_chip(self, chip: ImuChip) -> None:
        """Set the chip up and publish its readings. Raises when it falls silent or resets."""
        runtime, period_s = self._runtime, 1 / self._config.rate_hz
        await chip.set_up(runtime)
        settled_by, heard_at = runtime.now + MAX_SETTLING_S, runtime.now
        sample_due_by = runtime.now + FIRST_SAMPLE_S
        while True:
            self.settling &= runtime.now < settled_by
            for time, sample in chip.registers.samples(chip.blocks, period_s):
                with suppress(OSError):  # checking an odd sample takes another transfer
                    if reading := chip.decode(sample):
                        self._publish_reading(chip, min(time, runtime.now), reading)
                        sample_due_by = runtime.now + SILENCE_S
                    heard_at = runtime.now
            if runtime.now - heard_at > SILENCE_S:
                raise TimeoutError
            if runtime.now > sample_due_by:
                raise DeviceError(f"the {chip.name} answers but gives no samples: check its supply")
            await runtime.tick(or_on=self._scans)

    def _publish_reading(self, chip: ImuChip, time: float, reading: ImuReading) -> None:
        """Publish the raw reading, and the yaw rate too once the bias is known."""
        self.readings.publish((time, reading))
        yaw_rate = self._bias_estimator.yaw_rate(reading, self._resting())
        if yaw_rate is None:
            self.health.update(Health(False, "learning the gyro's bias: keep the car still"))
            return
        self.settling = False
        self.health.update(Health(True, chip.name))
        self._gyro.publish(self._bias_estimator.on_chassis_axes(time, reading, yaw_rate))

    def _describe_error(self, error: OSError | DeviceError) -> str:
        """The owner's message for a failure of the bus or the chip, with the remedy."""
        bus = f"I2C bus {self._config.bus}"
        if isinstance(error, DeviceError):
            return f"{bus}: {error}"
        if error.errno == errno.ENOENT:
            return f"there is no {bus}: run `sudo raspi-config nonint do_i2c 0`, and reboot"
        if error.errno == errno.EACCES:
            return f"{bus} may not be opened: run `sudo adduser $USER i2c`, and log in again"
        return f"no IMU answers on {bus}: check its wires"
