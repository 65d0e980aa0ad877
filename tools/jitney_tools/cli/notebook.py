"""Showing and keeping what each step of a calibration comes to."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jitney.config import Config
from jitney.files.settings import Tables, load_config
from jitney.files.text import make_folder, write_together
from jitney_calibration.editing import ConfigFile, dated
from jitney_calibration.results import RefusalError, Result
from jitney_calibration.samples import Samples, encoded
from jitney_tools.cli.console import say
from jitney_tools.pictures.plots import as_png


class Notebook:
    """The samples and the picture are kept even of a step that is refused, to show why."""

    def __init__(self, path: Path, folder: Path | None, tell: Callable[[str], None] = say) -> None:
        load_config(path)
        self.file, self.steps = ConfigFile(path), list[dict[str, Any]]()
        self._folder, self._tell = folder or path.parent / "calibrated", tell
        make_folder(self._folder)

    def config(self) -> Config:
        return self.file.read()

    def change(self, tables: Tables) -> None:
        self.file.change(tables)

    def keep_samples(self, step: str, samples: Samples) -> None:
        write_together({self._folder / f"{step}.npz": encoded(step, samples)})

    def keep(self, step: str, result: Result, is_whole: bool = True) -> None:
        picture = self._folder / f"{step}.png"
        write_together({picture: as_png(f"jitney calibrate {step}", result.plots)})
        lines = [f"  {value.name:<28}{value}" for value in result.values]
        self._tell("\n".join([*lines, *result.notes, f"The fit is drawn in {picture}."]))
        values = {
            v.name: {"value": v.value, "sigma": v.sigma, "unit": v.unit} for v in result.values
        }
        entry = {"step": step, "values": values, "notes": result.notes, "picture": str(picture)}
        self.steps.append(entry)
        entry["saved"] = {}
        if result.objection:
            raise RefusalError(result.objection)
        if result.settings:
            self.change(dated(step, result.settings) if is_whole else result.settings)
            entry["saved"] = result.settings
