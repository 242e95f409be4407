"""A folder with a file for each circuit, a manifest, and the shots that a lab saves beside them."""

from __future__ import annotations

import hashlib
import json
import re
import shutil
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..circuits.circuit_set import LazyCircuits
from ..outcomes import PackedDatum
from ..progress import progress
from ..storage import configuration, encoding
from ..storage.description import READ_AS
from ..version import __version__
from .attribution import Attribution, Filed
from .circuit_files import CIRCUIT_FORMATS
from .shot_files import SHOT_FORMATS, ShotFileError, read_shots

MANIFEST = "manifest.json"
_FORMAT, VERSION = "qiskit-experiments-mcmcb circuits", 1
_INSTRUCTIONS = [
    "Run the circuits in the order of this list, each with the shots given here.",
    "Qubit k of a circuit is qubit k of the device, and starts in 0.",
    "Keep every pulse, barrier and delay. Do not merge, cancel or move single-qubit gates.",
    "Save each circuit's shots in this folder under its number, in their order if you can.",
    *(f"0007{ending} is {description}." for ending, (_, description) in SHOT_FORMATS.items()),
    "Then call analyze(folder), or run: mcmcb analyze FOLDER",
]
_ANALYSED_FIELDS = ("experiment_type", "backend", "circuits", "run_metadata", "experiment")
#: With a larger share of circuits that misfit, the others cannot be trusted either.
_MOST_MISFITS = 0.25
#: The bits are reversed if that mends this share of the signs, and at least half of those wrong.
_MENDED_BY_REVERSAL = 0.1
_MOST_NAMED = 6


def write_folder(
    folder: Path, circuits: LazyCircuits, shots: int, data: ExperimentData, form: str
) -> Path:
    """Write circuits into a new or empty folder, and return its manifest's path.

    ``data`` is the run without its shots. If anything fails, the folder is left empty.
    """
    file_format, dt = CIRCUIT_FORMATS[form], getattr(data.backend, "dt", None)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(
            f"'{folder}' is not an empty folder. New circuits have new twirls, which would not fit "
            "any shots that are there."
        )
    folder.mkdir(parents=True, exist_ok=True)
    size = file_format.instruction_bytes * sum(n * c.instructions for c, n in circuits.tally())
    if size > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"The {len(circuits):,} circuits take about {size / 1e9:.3g} GB, and '{folder}' has "
            f"{free / 1e9:.3g} GB free. Ask for fewer pairs or a lower precision."
        )
    digits = max(len(str(len(circuits) - 1)), 4)
    entries: list[dict[str, Any]] = [{}] * len(circuits)
    written = [folder / MANIFEST]
    try:
        files = progress(file_format.files(circuits, dt), "Writing circuits", len(circuits))
        for number, num_clbits, about, content in files:
            written.append(folder / f"{number:0{digits}}{file_format.ending}")
            written[-1].write_bytes(content)
            entries[number] = {"file": written[-1].name, "clbits": num_clbits, "metadata": about}
        manifest = {
            "format": _FORMAT,
            "version": VERSION,
            "package_version": __version__,
            "instructions": _INSTRUCTIONS,
            "experiment_type": data.experiment_type,
            "backend": data.backend_name,
            "circuit_format": form,
            "dt": dt,
            "shots": shots,
            "circuits": entries,
            "run_metadata": encoding.dumps(data.metadata),
            "experiment": configuration.encode_experiment(data),
        }
        manifest["sha256"] = _digest(manifest)
        written[0].write_text(_json_by_lines(manifest), encoding="utf-8")
    except BaseException:
        for path in written:
            path.unlink(missing_ok=True)
        raise
    return written[0]


def _digest(manifest: Mapping[str, Any]) -> str:
    """Hash the fields that the analysis reads, since one wrong character changes a twirl.

    Spacing, the order of keys and any fields that a lab adds make no difference.
    """
    fields = [manifest.get(name) for name in _ANALYSED_FIELDS]
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def _json_by_lines(fields: Mapping[str, Any]) -> str:
    """Write JSON with a line for each field, and for each entry of those that are lists."""
    lines = []
    for name, value in fields.items():
        entries = ",\n  ".join(map(json.dumps, value)) if isinstance(value, list) else None
        lines.append(f' "{name}": ' + (f"[\n  {entries}\n ]" if entries else json.dumps(value)))
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_folder(folder: Path) -> ExperimentData:
    """Return the run whose manifest and shots are in a folder, without an analysis."""
    folder = folder.parent if folder.name == MANIFEST else folder
    manifest = _read_manifest(folder)
    circuits = manifest["circuits"]
    paths = _shot_paths(folder, circuits)
    filed, faults = {}, []
    for number, path in progress(paths.items(), "Reading shots"):
        try:
            outcomes = read_shots(path, circuits[number]["clbits"])
            filed[number] = Filed(outcomes, circuits[number]["metadata"])
        except ShotFileError as error:
            faults.append(f"{path.name} {error}")
    if faults:
        raise ValueError(
            f"{len(faults)} of the {len(paths)} files of shots in '{folder}' cannot be read: "
            f"{_listed(faults, '; ')}. Where the widths are wrong, the files may be mixed up or "
            "of other circuits. Mend them, or remove them to analyse the rest."
        )
    remarks = []
    if missing := [entry["file"] for k, entry in enumerate(circuits) if k not in paths]:
        remarks.append(
            f"{len(missing)} of {len(circuits)} circuits have no shots: {_listed(missing)}."
        )
    filed, doubts = _attributed(filed, circuits, paths)
    for remark in (remarks := remarks + doubts):
        checks.warn(remark)

    times = [datetime.fromtimestamp(path.stat().st_mtime).astimezone() for path in paths.values()]
    data = ExperimentData(start_datetime=min(times))
    data.end_datetime = max(times)
    data.experiment_type = manifest["experiment_type"]
    data._db_data.backend = manifest["backend"]
    data.notes = "\n".join(remarks) or None
    data.metadata.update(encoding.loads(manifest["run_metadata"]))
    data.metadata[READ_AS] = f"{len(filed)} circuits in '{folder}': {_formats(paths.values())}"
    if manifest["experiment"]:
        configuration.decode_experiment(manifest["experiment"], data)
    data.add_data([PackedDatum(one.outcomes, metadata=one.metadata) for one in filed.values()])
    return data


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"'{folder}' is no folder with the {MANIFEST} of save_circuits.")
    damaged = ValueError(f"'{path}' is damaged or edited, or was not written by save_circuits.")
    try:
        manifest = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise damaged
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"'{path}' has version {manifest.get('version')!r}, but this release reads up to "
            f"version {VERSION}. Upgrade qiskit-experiments-mcmcb."
        )
    if manifest.get("sha256") != _digest(manifest):
        raise damaged
    return manifest


def _shot_paths(folder: Path, circuits: list[dict[str, Any]]) -> dict[int, Path]:
    """Find each circuit's file of shots by its number, with or without leading zeros."""
    found, unknown = defaultdict(list), []
    own = {MANIFEST, *(entry["file"] for entry in circuits)}
    for path in sorted(folder.iterdir()):
        named = re.fullmatch(r"(\d+)(\.(qasm|qpy|stim))?\.\w+", path.name, re.ASCII)
        if named and path.suffix.lower() in SHOT_FORMATS:
            found[int(named[1])].append(path)
        elif path.name not in own and not path.name.startswith("."):
            unknown.append(path.name)
    if not found:
        others = f" {_listed(unknown)} have other names." if unknown else ""
        raise ValueError(
            f"'{folder}' has no shots. Save those of {circuits[0]['file']} beside it, under its "
            f"number and with one of the endings {', '.join(SHOT_FORMATS)}.{others}"
        )
    if beyond := [paths[0].name for number, paths in found.items() if number >= len(circuits)]:
        raise ValueError(
            f"There is no circuit for {_listed(beyond)}: those in '{folder}' are numbered from 0 "
            f"to {len(circuits) - 1}."
        )
    if twice := [" and ".join(p.name for p in paths) for paths in found.values() if paths[1:]]:
        raise ValueError(f"A circuit takes one file of shots, and there are {_listed(twice)}.")
    return {number: path for number, (path,) in sorted(found.items())}


def _attributed(
    filed: dict[int, Filed], circuits: list[dict[str, Any]], paths: Mapping[int, Path]
) -> tuple[dict[int, Filed], list[str]]:
    """Return the shots that fit their circuits, in the order of bits that fits, and remarks."""
    described = {k: (entry["clbits"], entry["metadata"]) for k, entry in enumerate(circuits)}
    evidence, remarks = Attribution(filed, described), []
    if (wrong := evidence.wrong_share) > _MENDED_BY_REVERSAL:
        backwards = {number: one.reversed() for number, one in filed.items()}
        of_backwards = Attribution(backwards, described)
        if of_backwards.wrong_share < min(wrong / 2, wrong - _MENDED_BY_REVERSAL):
            filed, evidence = backwards, of_backwards
            remarks.append(
                "The shots follow their circuits' twirls only with their bits reversed, so they "
                f"were read that way. Expected was {_formats(paths.values())}."
            )

    def named(number: int, owner: int | None) -> str:
        if owner is None:
            return paths[number].name
        which = "has its bits reversed" if owner == number else f"fits {circuits[owner]['file']}"
        return f"{paths[number].name} ({which})"

    foreign = evidence.foreign()
    listed = _listed(
        [named(k, foreign[k]) for k in sorted(foreign, key=lambda k: foreign[k] is None)]
    )
    if max(len(foreign) / len(filed), evidence.misfit_share(most_gates=0)) > _MOST_MISFITS:
        raise ValueError(
            f"The files are mixed up: the shots in {listed} do not follow their circuits' twirls. "
            "Or they are of another folder's circuits, their bits are in another order than the "
            "clbits, or the single-qubit gates that ran are not those in the files."
        )
    if foreign:
        remarks.append(
            f"The shots in {listed} do not follow their circuits' twirls, and are left out. The "
            "files seem to be mixed up, and others may be so without its showing."
        )
    elif evidence.misfit_share() > _MOST_MISFITS:
        remarks.append(
            "Even the shallowest circuits' shots do not follow their twirls. Either the files are "
            "mixed up, or the gate that ran is far from the one in them."
        )
    return {number: one for number, one in filed.items() if number not in foreign}, remarks


def _formats(paths: Iterable[Path]) -> str:
    endings = dict.fromkeys(path.suffix.lower() for path in paths)
    return "; ".join(f"{SHOT_FORMATS[ending][1]} ({ending})" for ending in endings)


def _listed(names: list[str], separator: str = ", ") -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return separator.join(names[:_MOST_NAMED]) + more
