"""What was guessed or doubted about a log."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Finding:
    text: str
    sensor: str = ""
    keys: tuple[str, ...] = ()  # of a corrections file, that overrule it
    fit: float | None = None  # how well the data bears it out, from 0 to 1, if that was measured
    is_warning: bool = False

    def __str__(self) -> str:
        keys = f" ({', '.join(f'`{key}`' for key in self.keys)})" * bool(self.keys)
        return f"{self.sensor}: " * bool(self.sensor) + self.text + keys
