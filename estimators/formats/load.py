"""Reading a model from whichever files a user has."""

from dataclasses import dataclass
from pathlib import Path

from estimators.formats.admb import named_file, words
from estimators.formats.iscam import read_iscam
from estimators.formats.text import find
from estimators.model import Model
from operating_models.data import Data
from operating_models.errors import InputError
from operating_models.truth import Process


@dataclass(frozen=True)
class Source:
    """A model as its files gave it.

    If the tables have a `replicate` column, `replicates` holds its labels and `batch` every data
    set; the model then has the first. A stock described with no data has `observed=False`: its
    data only say what would be sampled. `notes` are warnings for the user.
    """

    model: Model
    notes: tuple[str, ...] = ()
    replicates: tuple[int, ...] | None = None
    batch: Data | None = None
    observed: bool = True
    process: Process | None = None


def read_source(
    path: Path | str, *, control: Path | str | None = None, data: Path | str | None = None
) -> Source:
    path = Path(path)
    if not path.exists():
        raise InputError("there is no such file or folder", path)
    if path.is_dir():
        found = find(path, "iscam.dat")
        if found is None:
            raise InputError("the folder has no iscam.dat", path)
        path = found
    names = words(path)
    if names and not names[0][0][0].isdigit():
        if len(names) < 2:
            raise InputError("it should name a data file and a control file", path, names[0][1])
        data_file = named_file(path, *names[0], "data file")
        return Source(
            read_iscam(data_file, Path(control or named_file(path, *names[1], "control file")))
        )
    if control is None:
        raise InputError("a data file needs a control file: give one with --control", path)
    return Source(read_iscam(path, Path(control)))


def read_model(
    path: Path | str, *, control: Path | str | None = None, data: Path | str | None = None
) -> Model:
    """The model in a file or folder. `control` is an ADMB control file; `data` a folder of tables."""
    return read_source(path, control=control, data=data).model
