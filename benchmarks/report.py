"""Time the report of 30 daily surveys of 170 couplers: ``python -m benchmarks.report``.

One small survey is simulated, and its first coupler's rows are copied to every coupler and day.
Each copy scatters by its own errors, so that the page compresses no better than a real one, and on
each day one coupler in 20 is twice as noisy. Every survey has a map of the whole device as its
figure. The times are set against those of the first day alone, and need Chromium.
"""

import argparse
import io
import json
import sqlite3
import tempfile
import time
import uuid
import zlib
from contextlib import closing
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_experiments_mcmcb import (
    MCMSimulator,
    SQLiteExperimentService,
    device_survey,
    survey_table,
    write_report,
)
from qiskit_experiments_mcmcb.plotting.device_map import device_map
from qiskit_experiments_mcmcb.storage.encoding import time_to_text
from test.browser import Browser

COUPLERS, DAYS = 170, 30
START = datetime(2026, 3, 1, 6, tzinfo=timezone.utc)
SCATTERED = ("lower", "upper", "cptp_lower", "cptp_upper", "systematic_error")


def insert(db, table, rows):
    marks = ", ".join(f":{name}" for name in rows[0])
    db.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)


def moved(row, pair, number, noise, rng):
    """Return a row of the qubits 0 and 1 on another pair, with its noise scaled and scattered."""
    extra = json.loads(row["extra"])
    extra["benchmark"] = f"cz on {pair[0]},{pair[1]} #{number:08x}"
    if extra.get("measured_qubits"):
        extra["measured_qubits"] = [pair[qubit] for qubit in extra["measured_qubits"]]
    for name in (name for name in SCATTERED if extra.get(name)):
        extra[name] *= 1 + 1e-4 * rng.normal()
    qubits = [f"Q{pair[int(name[1:])]}" for name in json.loads(row["components"])]
    copy = {**row, "id": uuid.uuid4().hex, "extra": json.dumps(extra)}
    copy["components"] = json.dumps(qubits, separators=(",", ":"))
    if row["error_terms"]:
        ideal = round(row["nominal"]) if abs(row["nominal"]) < 1.5 else 0
        scale = noise if len(qubits) == 2 else 1
        copy["nominal"] = ideal + scale * (row["nominal"] - ideal) + row["std_dev"] * rng.normal()
        copy["std_dev"] *= 1 + 0.01 * rng.normal()
    return copy


def fill(path):
    backend, rng = MCMSimulator.from_backend(FakeFez(), seed=1), np.random.default_rng(1)
    survey = device_survey(backend, [(0, 1)], protocol="auto", seed=1)
    survey.analysis.set_options(plot=False)
    data = survey.run().block_for_results()
    service = SQLiteExperimentService(path)
    service.save(data)
    pairs = [tuple(pair) for pair in data.metadata["couplers"][:COUPLERS]]
    usual = rng.lognormal(0, 0.4, len(pairs))
    table = pd.concat([survey_table(data)] * len(pairs), ignore_index=True).assign(qubits=pairs)
    picture = io.BytesIO()
    device_map(table.assign(gate_error=table.gate_error * usual), pairs).savefig(
        picture, format="svg"
    )
    with closing(sqlite3.connect(path)) as db, db:
        db.row_factory = sqlite3.Row
        (run,), rows, pieces, files = (
            [dict(row) for row in db.execute(f"SELECT * FROM {name} ORDER BY rowid")]
            for name in ("runs", "results", "metadata", "files")
        )
        files = [file for file in files if file["name"] == "experiment.json"]
        files += [{"name": "device_map.svg", "content": zlib.compress(picture.getvalue())}]
        for day in range(DAYS):
            run_id = str(uuid.uuid4())
            details = json.dumps({**json.loads(run["details"]), "job_ids": [run_id]})
            qubits = json.dumps([f"Q{qubit}" for qubit in np.unique(pairs)])
            started = time_to_text(START + timedelta(days=day))
            changed = {"id": run_id, "details": details, "qubits": qubits, "started": started}
            insert(db, "runs", [run | changed])
            insert(db, "metadata", [piece | {"run_id": run_id} for piece in pieces])
            for name, file in zip(("files", "figures"), files, strict=True):
                insert(db, name, [{"run_id": None, **file} | {"run_id": run_id}])
            for number, pair in enumerate(pairs):
                noise = usual[number] * (2 if rng.random() < 0.05 else 1)
                copies = (moved(row, pair, number, noise, rng) for row in rows)
                insert(db, "results", [copy | {"run_id": run_id} for copy in copies])
    service.delete_experiment(data.experiment_id)


def measure(database, page, browser, **filters):
    start = time.process_time()
    write_report(database, page, **filters)
    figures = {
        "writing (CPU s)": time.process_time() - start,
        "size (MB)": page.stat().st_size / 1e6,
    }
    browser.open(page)
    drawn, painted = browser.run("""
      await new Promise((done) => requestAnimationFrame(() => setTimeout(done, 200)));
      const names = ["first view", "first-contentful-paint"];
      return names.map((name) => performance.getEntriesByName(name)[0].startTime / 1000);
    """)
    figures |= {"first paint (s)": painted, "first screen drawn (s)": drawn}
    for name, selector in (("coupler, with its history", "#worst a"), ("run", ".lead a")):
        start = time.perf_counter()
        browser.act(f"document.querySelector('{selector}').click()")
        figures[f"opening a {name} (s)"] = time.perf_counter() - start
    assert not browser.errors
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the database and the pages here")
    with tempfile.TemporaryDirectory() as temporary, Browser(Path(temporary, "profile")) as browser:
        folder = parser.parse_args().folder or Path(temporary)
        if not (database := folder / "surveys.db").exists():
            fill(database)
        one = measure(database, folder / "day.html", browser, until=START)
        every = measure(database, folder / "month.html", browser)
        print(f"{SQLiteExperimentService(database).runs().results.sum():,} results")
    print(f"| | 1 day | {DAYS} days | ratio |\n|---|--:|--:|--:|")
    for name, value in every.items():
        print(f"| {name} | {one[name]:.2f} | {value:.2f} | {value / one[name]:.1f} |")


if __name__ == "__main__":
    main()
