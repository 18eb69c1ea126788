"""The bundled example models. Their data are synthetic."""

from pathlib import Path

from ..base.errors import ModelError, suggest
from .model import Model
from .modelfile import load

_FOLDER = Path(__file__).parent / "bundled"


def example_names() -> list[str]:
    """The names that `example` takes."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise ModelError(f"there is no bundled example {name!r}. {suggest(name, example_names())}")
    return _FOLDER / f"{name}.toml"


def example(name: str) -> Model:
    """A bundled model."""
    return load(example_path(name))
