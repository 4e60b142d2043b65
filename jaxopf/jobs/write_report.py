"""`jaxopf.write_report`: an HTML page for a saved answer."""

from pathlib import Path

from jaxopf.answers.record import PathLike, as_path
from jaxopf.errors import InputError
from jaxopf.io import folders
from jaxopf.io.files import write_atomically
from jaxopf.jobs.load_result import load_result
from jaxopf.report.html import page_of


def write_report(folder: PathLike) -> Path:
    """Write report.html into the folder of any job."""
    place, record = as_path(folder), load_result(folder)
    path = (place if place.is_dir() else place.parent) / folders.REPORT
    if path.exists() and not folders.is_report(path):
        raise InputError(f"{path} is not a report of jaxopf's, and would be lost. Move it first.")
    write_atomically(path, page_of(record))
    return path
