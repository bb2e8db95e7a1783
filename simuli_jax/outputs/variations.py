"""A folder of variations, which is one data set. Writing it again does only what is missing."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from simuli_jax.io.files import write_json
from simuli_jax.outputs import annotations, contents, frame_files, kitti
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.schedule import followers
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.variations import Variation

FORMAT_VERSION = 1
FORMATS = (*frame_files.FORMATS, "kitti")


@dataclasses.dataclass(frozen=True)
class DataSet:
    """A variation's files have its index for a name."""

    folder: Path
    simulator: Simulator
    sensors: Sequence[str]
    formats: Collection[str]

    def claim(self, count: int, source: str, overwrite: bool) -> int:
        """As `contents.claim` does. `source` tells apart the sets that one simulator can give."""
        wanted = {path: "" for index in range(count) for path in self.paths(index)}
        whole = [*self._lists(count), *[self._coco] * ("coco" in self.formats)]
        wanted |= dict.fromkeys(whole, str(count))
        return contents.claim(self.folder, self.simulator, wanted, overwrite, source)

    def paths(self, index: int) -> list[Path]:
        tables = (f(name, index) for name in self.sensors for f in (self._files, self._sample))
        return [self._draw(index), *(path for table in tables for path in table.values())]

    def write(self, index: int, variation: Variation, coverage: Callable[[], Coverage]) -> None:
        simulator, frames, draw = variation
        for frame, following in followers(simulator, frames).items():
            files, sample = self._files(frame.sensor, index), self._sample(frame.sensor, index)
            if missing := {ending: path for ending, path in files.items() if not path.exists()}:
                reading = replay(simulator, frame)[0]
                frame_files.write(missing, simulator, frame, reading, following, coverage)
            if not all(path.exists() for path in sample.values()):
                kitti.write_frame(sample, simulator, frame)
        write_json(self._draw(index), {"format_version": FORMAT_VERSION, **draw})

    def finish(self, count: int) -> None:
        """Writes what lists them all."""
        kitti.write_lists(self._lists(count))
        if "coco" in self.formats:
            files = (self._files(name, index) for index in range(count) for name in self._cameras)
            annotations.write_coco(self._coco, [(f[".png"], f[".labels.json"]) for f in files])

    @property
    def _cameras(self) -> list[str]:
        return [n for n in self.sensors if isinstance(self.simulator.rig.sensors[n], Camera)]

    @property
    def _coco(self) -> Path:
        return self.folder / "all_coco.json"

    def _draw(self, index: int) -> Path:
        return self.folder / contents.DRAWS / f"{index:06d}.json"

    def _files(self, sensor: str, index: int) -> dict[str, Path]:
        name = f"{index:06d}"
        return frame_files.files_of(self.folder, self.simulator, sensor, name, self.formats)

    def _roots(self) -> dict[str, Path]:
        cameras = self._cameras * ("kitti" in self.formats)
        return {n: contents.place_of(self.folder / "all_kitti", self.simulator, n) for n in cameras}

    def _sample(self, sensor: str, index: int) -> dict[str, Path]:
        root = self._roots().get(sensor)
        return kitti.files_of(root, self.simulator, index) if root else {}

    def _lists(self, count: int) -> dict[Path, range]:
        lists = (kitti.lists_of(root, count) for root in self._roots().values())
        return {path: numbers for own in lists for path, numbers in own.items()}
