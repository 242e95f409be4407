"""A plain reader of each format in ``frozen``. Nothing here imports the package.

Circuits come in the form of ``ExperimentData.data()``, in the order in which they ran. They have
``memory`` only where the format keeps the order of the shots.
"""

import base64
import gzip
import io
import json
import sqlite3
import zlib
from collections import Counter, defaultdict
from contextlib import closing

import numpy as np


def read_json(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def select(path, query):
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as db:
        return db.execute(query).fetchall()


def design_of(metadata):
    return json.loads(zlib.decompress(base64.b64decode(metadata["design"])))


def letters_of(metadata):
    """Return each qubit's basis, qubit 0 first; it is in lower case if MCMs read the qubit."""
    return metadata["setting"].split()[1][::-1]


def blocks_of(metadata):
    lengths = metadata["setting"].partition("blocks=")[2]
    return [int(length) for length in lengths.split(",") if length]


def flips_of(metadata):
    """Return 1 for each clbit that the twirl inverted, clbit 0 first."""
    letters = letters_of(metadata)
    width = sum(map(str.islower, letters)) * metadata["xval"] + len(letters)
    if blocks := blocks_of(metadata):
        width += (len(blocks) + 1) * len(letters)
    return _bits(base64.b64decode(metadata["flips"]))[:width]


def _bits(raw):
    return [int(bit) for byte in raw for bit in f"{byte:08b}"]


def _key(clbits):
    return "".join(map(str, clbits))[::-1]


def _as_read(rows, metadata):
    """Return the outcomes for rows of bytes that are stored with the twirl undone."""
    flips = flips_of(metadata)
    return [_key(np.array(_bits(row)[: len(flips)]) ^ flips) for row in rows]


def circuits_in_database(path):
    """Return the circuits in the shot records of a database's only run."""
    chunks = select(
        path, "SELECT content FROM metadata JOIN chunks USING (digest) ORDER BY position"
    )
    saved = json.loads(b"".join(chunk for (chunk,) in chunks))["shot_records"]["__value__"]
    with np.load(io.BytesIO(base64.b64decode(saved["settings"]["packed"]))) as archive:
        return {1: _version_1, 2: _version_2}[saved["settings"]["version"]](archive)


def _version_1(archive):
    circuits, stream, counts = [], io.BytesIO(archive["bits"]), iter(archive["counts"].tolist())
    for metadata, job_id, size in json.loads(archive["circuits"].tobytes()):
        length = (len(flips_of(metadata)) + 7) // 8
        keys = _as_read([stream.read(length) for _ in range(size)], metadata)
        own = {key: next(counts) for key in keys}
        circuits.append({"metadata": metadata, "job_id": job_id, "counts": own})
    return circuits


def _version_2(archive):
    by_arrival = {}
    for number, group in enumerate(json.loads(archive["circuits"].tobytes())):
        sizes, bits, counts, order = (
            archive[f"{name}_{number}"].tolist() for name in ("sizes", "bits", "counts", "order")
        )
        first = 0
        for circuit, size in zip(group, sizes, strict=True):
            last = first + size
            keys = _as_read(bits[first:last], circuit["metadata"])
            circuit["counts"] = dict(zip(keys, counts[first:last], strict=True))
            circuit["memory"] = [keys[k - first] for k in order if first <= k < last]
            by_arrival[circuit.pop("arrival")], first = circuit, last
    return [by_arrival[arrival] for arrival in sorted(by_arrival)]


def circuits_in_job(text, job_id):
    """Return the circuits of each experiment in the result of a job on IBM's service."""
    result, found = json.loads(text), defaultdict(dict)
    sent = result["passthrough_data"]["post_processor"]["circuits_metadata"]
    for position, (item, about) in enumerate(zip(result["data"], sent, strict=True)):
        (tensor,) = item["results"].values()
        raw = np.frombuffer(zlib.decompress(base64.b64decode(tensor["data"])), np.uint8)
        bits = np.unpackbits(raw, count=np.prod(tensor["shape"]), bitorder="little")
        twirls = bits.reshape(-1, *tensor["shape"][-2:])
        is_template = "twirls" in about
        places, about = (about["order"], about["twirls"]) if is_template else ([position], about)
        members = about.get("composite_metadata", [about])
        spans = about.get("composite_clbits", [slice(None)])
        for member, (metadata, clbits) in enumerate(zip(members, spans, strict=True)):
            for row, (place, shots) in enumerate(zip(places, twirls, strict=True)):
                own = {key: metadata[key][row] for key in ("index", "flips") if is_template}
                memory = [_key(shot) for shot in shots[:, clbits]]
                found[member][place] = {
                    "metadata": {**metadata, **own},
                    "job_id": job_id,
                    "counts": Counter(memory),
                    "memory": memory,
                }
    return [[circuits[place] for place in sorted(circuits)] for circuits in found.values()]
