"""Save an answer in a folder: all of it or none, and never over a file that is not jaxopf's."""

import tempfile
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import ClassVar, Self

from jaxopf.answers.record import Content, Record
from jaxopf.errors import InputError, listing
from jaxopf.io import folders
from jaxopf.io.codec import from_document
from jaxopf.io.documents import to_json
from jaxopf.io.files import replace_together


class SavedRecord(Record[Content]):
    """An answer that is saved as a JSON file with tables beside it."""

    _KIND: ClassVar[str]
    _CONTENT: type[Content]
    #: Every file that an answer of this kind may write beside its JSON, as glob patterns.
    _PATTERNS: ClassVar[tuple[str, ...]]

    @abstractmethod
    def _texts(self) -> dict[str, str]:
        """The tables that are saved beside the JSON, by file name."""

    def _earlier_texts(self) -> dict[str, str]:
        """The tables that an earlier release wrote otherwise, so that they are known as ours."""
        return {}

    def _image_names(self) -> list[str]:
        return []

    def _has_runs(self) -> bool:
        return False

    @classmethod
    def _from_document(cls, document: Mapping[str, object]) -> Self:
        return cls(from_document(cls._CONTENT, document))

    @classmethod
    def _claim(cls, folder: Path, has_runs: bool = True, inputs: Iterable[Path] = ()) -> list[Path]:
        """Return the files that saving here would replace, or refuse if that would lose work.

        A table is ours if the stored answer gives the same text, so one that was edited is not.
        """
        folders.require_usable(folder, cls._KIND)
        main = folder / folders.MAIN_FILES[cls._KIND]
        existing = [
            path for pattern in (main.name, *cls._PATTERNS) for path in folder.glob(pattern)
        ]
        try:
            stored = cls._from_document(folders.read(main)[1])
            texts, images = stored._texts(), [main.name, *stored._image_names()]
            earlier = stored._earlier_texts()
        except (ValueError, LookupError, TypeError, AttributeError):
            texts, earlier, images = {}, {}, []
        else:
            if stored._has_runs() and not has_runs:
                raise InputError(
                    f"{folder} holds the runs of a solve, which would be lost. "
                    "Choose another folder."
                )
        names = {path: path.relative_to(folder).as_posix() for path in existing}
        if foreign := [
            name
            for path, name in names.items()
            if not path.is_file()
            or not (
                name in images
                or any(_has_text(path, written.get(name)) for written in (texts, earlier))
            )
        ]:
            raise InputError(
                f"{folder} holds {listing(foreign)}, which jaxopf did not write, or which has "
                "changed since. Move it, or choose another folder."
            )
        for given in inputs:
            if given.exists() and any(
                given.samefile(path) for path in (folder, *existing) if existing
            ):
                raise InputError(
                    f"Saving in {folder} would overwrite {given}, which is being read."
                )
        if folders.is_report(folder / folders.REPORT):
            existing.append(folder / folders.REPORT)
        for path in existing:
            folders.require_replaceable(path)
        return existing

    def _save(self, folder: Path, images: Mapping[str, bytes] | None = None) -> None:
        old = self._claim(folder, has_runs=self._has_runs())
        main = {folders.MAIN_FILES[self._KIND]: to_json(self.to_dict())}
        # The JSON leaves first and arrives last, so not even a kill puts it beside other tables.
        files: dict[str, str | bytes] = {**self._texts(), **(images or {}), **main}
        replace_together(old, {folder / name: content for name, content in files.items()})


def write_or_keep(write: Callable[[Path], None], path: Path, spare_name: str = "answer") -> None:
    """If the path fails, write in a temporary folder and say so, as computing may take hours."""
    try:
        write(path)
    except InputError as failure:
        try:
            write(spare := Path(tempfile.mkdtemp(prefix="jaxopf-")) / spare_name)
        except (OSError, InputError):
            raise failure from None
        raise InputError(f"{failure} It is kept as {spare} instead.") from None


def _has_text(path: Path, text: str | None) -> bool:
    """Tell whether a file has this text.

    Line ends do not count, as version control may have changed them.
    """
    if text is None or path.stat().st_size > 2 * len(text.encode()):
        return False
    try:
        return path.read_bytes().splitlines() == text.encode().splitlines()
    except OSError:
        return False
